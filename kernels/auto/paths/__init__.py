"""Joint paths with given laws at each step."""
