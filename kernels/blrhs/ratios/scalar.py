"""Ratios of values to their model."""

import math

from numba import float64, uint64
from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.random.special.elementary import log
from gputensor.kernels.runtime.instructions import widest_vectors
from gputensor.kernels.runtime.jit import inlined, reordered


@reordered
def log_score(model: ndarray, values: ndarray) -> float:
    widest_vectors()
    total = 0.0
    for cell in range(uint64(len(values))):
        value = float64(values[cell])
        total += (value if value > 0 else 0.0) * log(float64(model[cell]))
    return total


@inlined
def to_ratios(model: ndarray, values: ndarray, missing_ratio: float) -> None:
    widest_vectors()
    for cell in range(uint64(len(values))):
        ratio = values[cell] / model[cell]
        model[cell] = missing_ratio if math.isnan(values[cell]) else ratio


@inlined
def cell_ratio(
    value: float, missing_ratio: float, left: ndarray, right: ndarray
) -> tuple[float, float]:
    """The arrays are the cell's rows. Returns its ratio, and its term of the log score."""
    if math.isnan(value):
        return missing_ratio, 0.0
    model = dot(left, right)
    return value / model, value * math.log(model)


@inlined
def add_ratio(
    value: float,
    missing_ratio: float,
    left: ndarray,
    right: ndarray,
    by_left: ndarray,
    by_right: ndarray,
) -> float:
    ratio, score = cell_ratio(value, missing_ratio, left, right)
    for k in range(uint64(len(left))):
        by_left[k] += ratio * right[k]
        by_right[k] += ratio * left[k]
    return score
