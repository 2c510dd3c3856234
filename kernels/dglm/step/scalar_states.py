"""Changes to the state's coordinates, which the regressors and the slope call for."""

import math

from gputensor.kernels.dglm.step.definition import LOGIT_CEILING_GROWTH, MIN_NOISE_VARIANCE
from gputensor.kernels.dglm.step.row import MEAN, SEEN, Places, entry
from gputensor.kernels.dglm.types import BERNOULLI, Array
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value


@inlined
def scale_state(row: Array, at: Places, index: int, mean_factor: Value, factor: Value) -> None:
    row[MEAN + index] *= mean_factor
    row[entry(at, index, index)] *= factor
    for other in range(at.states):
        row[entry(at, max(index, other), min(index, other))] *= factor


@inlined
def add_to_level(row: Array, at: Places, index: int, weight: Value) -> None:
    row[MEAN] += weight * row[MEAN + index]
    own = 2 * row[entry(at, index, 0)] + weight * row[entry(at, index, index)]
    row[at.covariance] += weight * own
    for other in range(1, at.states):
        row[entry(at, other, 0)] += weight * row[entry(at, max(index, other), min(index, other))]


@inlined
def size_allowance(family: int, mean: Value) -> Value:
    return where(family == BERNOULLI, mean * mean * LOGIT_CEILING_GROWTH, 0.0)


@inlined
def recentre(family: int, row: Array, at: Places, column: int, index: int, value: Value) -> None:
    """Let the level include a regressor's new value. A wider range rescales its coefficient."""
    unseen = row[SEEN] == 0
    centre = where(unseen, value, row[at.centre + column])
    low, high = (
        where(unseen, value, row[at.low + column]),
        where(unseen, value, row[at.high + column]),
    )
    moved = value != centre
    wider = moved & ((value < low) | (value > high))
    row[at.low + column] = where(wider, min(low, value), low)
    row[at.high + column] = where(wider, max(high, value), high)
    row[at.centre + column] = value
    if some(wider):
        span = max(high, value) - min(low, value)
        ceiling = row[at.ceiling + index] + size_allowance(family, row[MEAN + index] * (high - low))
        ratio = ceiling / (span * span * max(row[entry(at, index, index)], MIN_NOISE_VARIANCE))
        scaled = wider & (row[at.pinned + column] == 0) & ((low == high) | (ratio < 1))
        ratio = where(scaled, ratio, 1.0)
        scale_state(row, at, index, where(low == high, 1.0, ratio), math.sqrt(ratio))
    if some(moved):
        add_to_level(row, at, index, value - centre)
