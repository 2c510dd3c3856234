"""The sweep of the Poisson mixture that gives the levels."""
