"""Bayesian low-rank hierarchical seasonality (Barsbey and Cemgil 2023)."""
