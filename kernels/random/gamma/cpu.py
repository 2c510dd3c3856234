"""Gamma draws in runs that fill the vectors, and shares from them."""

import numpy as np
from torch import Tensor

from gputensor.kernels.random.gamma.scalar import Scratch, log_gamma_run, softmax_columns
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import LANES, allocating, run
from gputensor.kernels.runtime.jit import Share

# Long enough to fill the vectors on later attempts too, and short enough for the first-level cache.
# A power of two would make the rows of the scratch space evict each other.
_RUN = 496


@allocating
def new_scratch(size: int) -> Scratch:
    length = -(-size // LANES) * LANES
    return Scratch(np.zeros((2, length), np.int64), np.ones((3, length)), np.empty((1, LANES)))


@allocating
def _draw_runs(share: Share, values: np.ndarray, key: Key, runs: int) -> None:
    scratch = new_scratch(_RUN)
    for job in range(share.start, share.stop):
        row, start = job // runs, job % runs * _RUN
        log_gamma_run(values[row, start : start + _RUN], scratch, key, row, start)


def log_gamma(values: Tensor, key: Key) -> None:
    runs = -(-values.shape[1] // _RUN)
    run(_draw_runs, len(values) * runs, values, key, runs)


@allocating
def _to_shares(share: Share, logs: np.ndarray) -> None:
    for row in range(share.start, share.stop):
        softmax_columns(logs[row], np.empty(logs.shape[2]), np.empty(logs.shape[2]))


def softmax(logs: Tensor) -> None:
    run(_to_shares, len(logs), logs)
