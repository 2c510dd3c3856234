"""A table as it was given, and its cells read as numbers, dates and times."""
