"""Seasons, calendar effects and regressors, as factors on the level of each series."""
