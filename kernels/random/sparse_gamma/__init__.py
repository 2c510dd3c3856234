"""Gamma draws whose shapes are a small prior plus counts that are mostly zero."""
