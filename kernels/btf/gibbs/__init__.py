"""The main sweep."""
