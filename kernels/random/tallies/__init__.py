"""Sums by label, and how often two steps share one."""
