"""Bounds that keep counts, scales and weights within what float64 holds."""

# Above this, float64 no longer holds every whole number.
MAX_COUNT = 2.0**53

# The least value of a scale or a weight: the product of two is still an ordinary float.
MIN_POSITIVE = 1e-100
# A factor below exp of this is zero. It could never receive a count, and subnormals are slow.
LOG_NEGLIGIBLE = -300.0
