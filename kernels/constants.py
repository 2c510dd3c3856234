"""Numbers that the torch definitions and the scalar functions must share."""

# Above this, float64 no longer holds every whole number.
MAX_COUNT = 2.0**53

# The least value of a scale or a weight: the product of two is still an ordinary float.
MIN_POSITIVE = 1e-100
# A thinning probability's odds must be finite.
MAX_THINNING = 1 - 2.0**-50
# A factor below exp of this is zero. It could never receive a count, and subnormals are slow.
LOG_NEGLIGIBLE = -300.0

# A CRT draw seats this many customers one by one, and the others in blocks.
CRT_SINGLES = 64.0
# A block is so long that about this many of its customers need a draw of their own.
CRT_BLOCK_DOUBTS = 4.0

# The asymptotic series below reach float64 precision from this argument on.
SERIES_START = 10.0
# Coefficients in powers of 1/x², highest first, from the Bernoulli numbers B₂ … B₁₄.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ORDERS = tuple(enumerate(_BERNOULLI, start=1))[::-1]
DIGAMMA_SERIES = tuple(b / (2 * k) for k, b in _ORDERS)
TRIGAMMA_SERIES = tuple(b for _, b in _ORDERS)
TETRAGAMMA_SERIES = tuple(b * (2 * k + 1) for k, b in _ORDERS)
STIRLING_SERIES = tuple(b / (2 * k * (2 * k - 1)) for k, b in _ORDERS)

# Observation families of the filter.
BERNOULLI, POISSON, NORMAL = 0, 1, 2

# The conjugate solves are tested inside these bounds, and clamp to them.
MIN_VARIANCE = 1e-18
MAX_LOGIT = 100.0
MAX_LOGIT_VARIANCE = 1e4
# One observation leaves at least this share of the predictor's variance: less is rounding error,
# and could make the covariance indefinite.
MIN_VARIANCE_KEPT = 1e-12
# A surprise multiplies the level's variance by this, so that a lasting change is learnt quickly.
SURPRISE_INFLATION = 4.0
# A logit effect's ceiling grows by this times its squared size. Effects such as "closed on Sundays"
# are infinite on that scale, and a fixed ceiling would let them grow only by tiny steps.
LOGIT_CEILING_GROWTH = 0.5
# The fewest degrees of freedom at which Student's t has a variance. The automatic prior starts
# here, and a gap lowers them no further.
MIN_DOF = 3.0
MIN_NOISE_VARIANCE = 1e-100
