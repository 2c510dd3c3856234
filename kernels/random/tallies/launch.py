"""Count disagreements: a job is a row of the matrix."""

from numba import int32, uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _disagree(share: Share, labels: ndarray, counts: ndarray) -> None:
    for job in range(share.start, share.stop, share.step):
        time, series = job % counts.shape[0], job // counts.shape[0]
        for chain in range(len(labels)):
            own = labels[chain, series, time]
            for other in range(uint64(counts.shape[2])):
                counts[time, series, other] += int32(labels[chain, series, other] != own)


def disagreements(launcher: Launcher, labels: Tensor, counts: Tensor) -> None:
    launcher.run(_disagree, labels[0].numel(), labels, launcher.by_row(counts, written=True))
