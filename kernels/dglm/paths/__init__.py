"""Joint paths by forward simulation."""
