"""Draws of the Chinese restaurant table distribution."""
