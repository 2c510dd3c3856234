"""The rate of one cell."""

from numba import uint64
from numpy import ndarray

from gputensor.kernels.runtime.jit import reordered


@reordered
def dot(first: ndarray, second: ndarray) -> float:
    total = 0.0
    for k in range(uint64(len(first))):
        total += first[k] * second[k]
    return total
