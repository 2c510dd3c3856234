"""The state of a bank of filters, and the numbers that both of its implementations use.

A filter's level is the count that it expects at a step with no seasonal or other effect, on the
scale of `scale.py`.
"""

from typing import NamedTuple

from gputensor.kernels.runtime.backend import Array

# Forecasts are scored one step ahead, and in each quarter of the horizon.
QUARTERS = 4
RECORDS = 1 + QUARTERS

DIFFUSE = 1e4
MAX_LEVEL = 40.0
# The first counts only place the level and the scale.
UNSCORED, UNTESTED = 2, 4
SCALE_MEMORY, TYPICAL_MEMORY = 30.0, 12.0
# In deviations: an error above this counts for less.
HUBER = 2.0
# A square counts as at most this many times its running mean.
MAX_SQUARE = 12.0
# The loss is quadratic below about this error, at small counts. An absolute loss would make zero
# the best forecast of every sparse series.
SOFTNESS = 0.7


class State(NamedTuple):
    """Each field is [series, part, filter], and all zero before any count."""

    # By record: the present belief, and then the forecast that each earlier quarter issued.
    level: Array
    slope: Array
    transient: Array
    due: Array  # by record: whether its forecast is scored
    losses: Array  # by record: a discounted sum
    counts: Array  # by record: the discounted number of those losses
    squares: Array  # by record: a discounted mean of the squared errors
    weights: Array  # by record: the weight behind that mean
    poisson: Array  # the part of the first of those that Poisson noise would explain
    exposure: Array  # and the part that a unit of dispersion would
    gains: Array  # of the level, slope and transient, for an ordinary count
    covariance: Array  # of those three, by rows from the diagonal, over the noise's variance
    scale: Array  # of the recent errors
    seen: Array  # the number of counts
    typical: Array  # a running mean of the counts without their effects


_BY_RECORD = "level", "slope", "transient", "due", "losses", "counts", "squares", "weights"
PARTS = State(**dict.fromkeys(State._fields, 1) | dict.fromkeys(_BY_RECORD, RECORDS))
PARTS = PARTS._replace(gains=3, covariance=6)
# A snapshot is a state with only the parts that a forecast needs.
SNAPSHOT_PARTS = PARTS._replace(level=1, slope=1, transient=1, due=0, weights=0, covariance=0)


class Dynamics(NamedTuple):
    """Each is [filter]. The variances are those of one step, over that of the noise."""

    level_variance: Array
    slope_variance: Array
    damping: Array
    transient_variance: Array
    persistence: Array
    first_slope_variance: Array
    all_seasons: Array  # 1, or 0 to go without the optional ones


class Rules(NamedTuple):
    first_step: int
    quarter: int  # its steps
    loss_memory: float  # the share that a record keeps at each count
    square_memory: float


class Steps(NamedTuple):
    values: Array  # [series, time]: on the filters' scale; NaN is skipped
    restarts: Array  # [series, time]: where all that went before is forgotten
    factors: Array  # [series, 2, time]: on the level, without the optional seasons and with them
    dispersion: Array  # [series]
    positions: Array  # [time + 1]: which snapshot is taken before each step, or −1
