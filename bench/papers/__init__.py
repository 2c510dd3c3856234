"""The papers' tables, and their baselines."""
