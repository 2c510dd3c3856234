"""The operations of the Bayesian tensor factorisation."""
