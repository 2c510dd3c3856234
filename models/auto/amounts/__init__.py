"""Amounts that are not whole, such as kilograms: whether there is any, and then how much."""
