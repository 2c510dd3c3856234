"""The expected logs of Dirichlet laws, and their divergence from the prior."""
