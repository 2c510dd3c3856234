"""Elementwise random draws."""
