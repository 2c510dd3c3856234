"""The expected logs of Dirichlet distributions, and their divergence from the prior."""
