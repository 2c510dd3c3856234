"""The operations of the default forecaster."""
