"""The moves of the shocks that all series share, and of their distribution."""
