"""Philox, random draws and special functions, which all families share."""
