"""The predictive distributions that are pooled."""
