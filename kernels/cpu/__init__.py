"""Fused CPU launches: they split the work over threads, and call the scalar functions."""
