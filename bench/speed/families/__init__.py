"""What each family of models hands to `tables.py`."""
