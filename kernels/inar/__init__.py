"""The operations of the integer autoregressions."""
