"""Scores on real and simulated data."""
