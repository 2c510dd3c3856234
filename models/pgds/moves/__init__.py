"""The moves of a sweep."""
