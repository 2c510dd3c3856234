"""The asymptotic series that the torch definitions and the scalar functions share."""

# They reach float64 precision from this argument on.
START = 10.0
# Coefficients in powers of 1/x², highest first, from the Bernoulli numbers B₂ … B₁₄.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ORDERS = tuple(enumerate(_BERNOULLI, start=1))[::-1]
DIGAMMA = tuple(b / (2 * k) for k, b in _ORDERS)
TRIGAMMA = tuple(b for _, b in _ORDERS)
TETRAGAMMA = tuple(b * (2 * k + 1) for k, b in _ORDERS)
STIRLING = tuple(b / (2 * k * (2 * k - 1)) for k, b in _ORDERS)
