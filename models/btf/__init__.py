"""Bayesian tensor factorisation (Wang, Dellaportas and Kosmidis 2023)."""
