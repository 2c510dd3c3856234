"""The ratio of one cell."""

import math

from numba import uint64
from numpy import ndarray

from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.allocation import dot


@inlined
def add_ratio(
    value: float,
    missing_ratio: float,
    left: ndarray,
    right: ndarray,
    by_left: ndarray,
    by_right: ndarray,
) -> float:
    """The arrays are the cell's rows. Returns its term of the log score."""
    ratio, score = missing_ratio, 0.0
    if not math.isnan(value):
        model = dot(left, right)
        ratio, score = value / model, value * math.log(model)
    for k in range(uint64(len(left))):
        by_left[k] += ratio * right[k]
        by_right[k] += ratio * left[k]
    return score
