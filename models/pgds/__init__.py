"""Poisson–gamma dynamical systems (Schein, Zhou and Wallach 2016)."""
