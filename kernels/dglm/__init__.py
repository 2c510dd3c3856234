"""The operations of the dynamic generalised linear models."""
