"""The state of a bank of filters, and the numbers that both of its implementations use.

A count y is seen as ln(1 + y / SHIFT): linear near zero, and logarithmic for large counts. On that
scale a filter's level is the count that it expects at a step with no seasonal or other effect.

A state is one flat row of fields, each with a number for every lane.
"""

from typing import NamedTuple

from gputensor.kernels.runtime.backend import Array

SHIFT = 2.0
LANES = 16
# Forecasts are scored one step ahead, and in each quarter of the horizon.
QUARTERS = 4
RECORDS = 1 + QUARTERS

LEVEL, SLOPE, TRANSIENT = 0, LANES, 2 * LANES
GAINS = 3 * LANES  # of those three, for an ordinary observation
LOSSES = 6 * LANES  # for each record, a discounted sum
SQUARES = LOSSES + RECORDS * LANES  # likewise, of the squared errors
POISSON = SQUARES + RECORDS * LANES  # the part of those that Poisson noise would explain
EXPOSURE = POISSON + LANES  # and the part that a unit of dispersion would

# This field holds what all lanes have in common.
COUNTS = EXPOSURE + LANES  # for each record, the discounted number of losses
WEIGHTS = COUNTS + RECORDS  # and the discounted weight of the squares
ISSUED = WEIGHTS + RECORDS  # for each quarter, whether its pending forecast counts
SEEN = ISSUED + QUARTERS
TYPICAL = SEEN + 1  # a running mean of the adjusted counts

# A forecast needs only the fields above.
SHOWN = COUNTS + LANES

SCALE = SHOWN  # of the recent errors
STREAK = SCALE + LANES  # the signed number of outliers in a row
STRAIN = STREAK + LANES  # and their summed size
# The covariance of the level (L), slope (S) and transient (T), in units of the noise variance.
LL, LS, LT, SS, ST, TT = (STRAIN + LANES * position for position in range(1, 7))
PENDING = TT + LANES  # for each quarter, the three states as they were forecast at its start
WIDTH = PENDING + 3 * QUARTERS * LANES

DIFFUSE = 1e4
MAX_LEVEL = 40.0
# The first counts only place the level and the scale.
UNSCORED, UNTESTED = 2, 4
SCALE_MEMORY, TYPICAL_MEMORY = 30.0, 12.0
# In deviations: an error above the first counts for less, and one above the second is an outlier.
HUBER, OUTLIER = 2.0, 2.5
# So many outliers in a row on one side, of this summed size, are a jump of the level.
JUMP_STREAK, JUMP_STRAIN, MAX_STRAIN = 3.0, 16.0, 8.0
# A square counts as at most this many times its running mean.
MAX_SQUARE = 12.0
# The loss is quadratic below about this error, at small counts. An absolute loss would make zero
# the best forecast of every sparse series.
SOFTNESS = 0.7


class Dynamics(NamedTuple):
    """Each is [lane]. The variances are those of one step, over that of the noise."""

    level_variance: Array
    slope_variance: Array
    damping: Array
    transient_variance: Array
    persistence: Array
    first_slope_variance: Array


class Rules(NamedTuple):
    first_step: int
    quarter: int  # its steps
    loss_memory: float  # the share that a record keeps at each count
    square_memory: float


class Steps(NamedTuple):
    values: Array  # [series, variant, time]: on the filters' scale; NaN is skipped
    restarts: Array  # [series, time]: where all that went before is forgotten
    effects: Array  # [series, variant, time]: factors on the level. The last variant has them all
    dispersion: Array  # [series]
    positions: Array  # [time + 1]: where the state before each step is shown, or −1
