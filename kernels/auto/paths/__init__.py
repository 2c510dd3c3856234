"""Joint paths with given distributions at each step."""
