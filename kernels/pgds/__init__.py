"""The operations of the Poisson–gamma dynamical system."""
