"""Saved fits: their format, and what a fit can do through it."""
