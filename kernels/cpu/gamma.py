"""Gamma and Dirichlet draws, in the place of their parameters."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar import scalar
from gputensor.kernels.scalar.gamma import Scratch, log_gamma_run, softmax_columns

# Long enough to fill the vectors on later attempts too, and short enough for the first-level cache.
# A power of two would make the rows of the scratch space evict each other.
_RUN = 488


@scalar
def new_scratch(size: int) -> Scratch:
    return Scratch(np.empty((2, size), np.uint64), np.empty((7, size)))


@cpu_launch
def log_gamma(values: np.ndarray, key: tuple[int, int, int], threads: int) -> None:
    """values: [row, element]."""
    runs = -(-values.shape[1] // _RUN)
    jobs = len(values) * runs
    for thread in prange(threads):
        scratch = new_scratch(_RUN)
        for job in range(int64(thread) * jobs // threads, (int64(thread) + 1) * jobs // threads):
            row, start = job // runs, job % runs * _RUN
            log_gamma_run(values[row, start : start + _RUN], scratch, key, row, start)


@cpu_launch
def softmax(logs: np.ndarray) -> None:
    """Over the middle axis of three. torch's would round differently on other threads."""
    for row in prange(len(logs)):
        softmax_columns(logs[row], np.empty(logs.shape[2]), np.empty(logs.shape[2]))
