"""Draw one of a few things."""

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.scalar import inlined, reordered
from gputensor.kernels.scalar.elementary import exp
from gputensor.kernels.scalar.philox import Stream, uniform


@inlined
def index_below(count: int, stream: Stream) -> tuple[int, Stream]:
    u, stream = uniform(stream)
    return int64(u * count), stream


@inlined
def _largest(values: ndarray, count: int) -> float:
    """From both ends, so that a comparison need not wait for the one before it."""
    front = back = values[0]
    for index in range(uint64(count + 1) >> uint64(1)):
        first, last = values[index], values[uint64(count - 1) - index]
        front, back = first if first > front else front, last if last > back else back
    return max(front, back)


@reordered
def exponentiate(logs: ndarray, count: int) -> float:
    """Replace the first `count` logs by weights whose largest is one. Returns their sum."""
    peak, total = _largest(logs, count), 0.0
    for index in range(uint64(count)):
        logs[index] = weight = exp(logs[index] - peak)
        total += weight
    return total


@inlined
def categorical(weights: ndarray, count: int, target: float) -> int:
    """The first index at which the running sum reaches `target`, a uniform share of the total."""
    chosen = 0
    for index in range(uint64(count)):
        if weights[index] > 0:  # rounding may leave the target above the last sum
            chosen, target = int64(index), target - weights[index]
            if target <= 0:
                break
    return chosen
