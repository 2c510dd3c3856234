"""The filter over a stretch of time."""
