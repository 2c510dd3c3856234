"""The Bayesian Poisson autoregression."""
