"""One cycle's effects in each series."""
