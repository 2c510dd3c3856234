"""The naive baseline."""
