"""Poisson and negative binomial counts as one family."""
