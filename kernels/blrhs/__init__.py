"""The operations of the low-rank tensor models."""
