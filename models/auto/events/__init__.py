"""Holidays and other events: an effect for each, and for the days around it."""
