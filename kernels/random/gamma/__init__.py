"""Gamma draws in log space, and Dirichlet draws from them."""
