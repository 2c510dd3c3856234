"""Count disagreements, a row of the matrix at a time."""

from numba import int32, int64, prange, uint64
from numpy import ndarray

from gputensor.kernels.cpu.launcher import cpu_launch


@cpu_launch
def launch(labels: ndarray, counts: ndarray) -> None:
    for job in prange(counts.shape[0] * counts.shape[1]):
        series, time = divmod(int64(job), counts.shape[1])
        for chain in range(len(labels)):
            own = labels[chain, series, time]
            for other in range(uint64(counts.shape[2])):
                counts[series, time, other] += int32(labels[chain, series, other] != own)
