"""What a fit finds in the data before its first sweep."""
