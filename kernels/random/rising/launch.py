"""A job is a run of elements on a CPU, and one element on a GPU."""

from numba import uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.special.scalar import lgamma_by_shift
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.lanes.hints import widest_vectors
from gputensor.kernels.runtime.launcher import Launcher

_RUN = 512


@jobs
def _raise_runs(share: Share, values: ndarray, counts: ndarray, run: int, runs: int) -> None:
    widest_vectors()
    for job in range(share.start, share.stop, share.step):
        row, start = job // runs, job % runs * run
        own, added = values[row], counts[row % len(counts)]
        for position in range(uint64(start), uint64(min(start + run, len(own)))):
            x = own[position]
            own[position] = lgamma_by_shift(x + added[position]) - lgamma_by_shift(x)


def log_rising(launcher: Launcher, values: Tensor, counts: Tensor) -> None:
    run = 1 if launcher.LANES == 1 else _RUN
    runs = -(-values.shape[1] // run)
    launcher.run(_raise_runs, len(values) * runs, values, counts, run, runs)
