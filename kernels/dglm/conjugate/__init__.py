"""Conjugate priors with a given mean and variance of the linear predictor."""
