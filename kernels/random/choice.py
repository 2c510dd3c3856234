"""Draw one of a few things."""

import math

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.runtime.jit import inlined, reordered
from gputensor.kernels.runtime.lanes.arithmetic import from_bits, to_bits
from gputensor.kernels.runtime.lanes.hints import widest_vectors


@inlined
def index_below(count: int, stream: Stream) -> tuple[int, Stream]:
    u, stream = uniform(stream)
    return int64(u * count), stream


@inlined
def _in_order(bits: int) -> int:
    """Reverse the order of the negative floats' bits, or reverse it back."""
    return bits ^ (bits >> 63 & 2**63 - 1)


@inlined
def largest(values: ndarray, count: int) -> float:
    """By their bits, put in order: unlike a maximum of floats, one of integers is vectorised."""
    widest_vectors()
    peak = int64(-(2**63))
    for index in range(uint64(count)):
        peak = max(peak, _in_order(int64(to_bits(values[index]))))
    return from_bits(_in_order(peak))


@reordered
def exponentiate(logs: ndarray, count: int) -> float:
    """Replace the first `count` logs by weights whose largest is one. Returns their sum."""
    widest_vectors()
    peak, total = largest(logs, count), 0.0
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


@inlined
def _weigh(logs: ndarray, peak: float) -> float:
    """Replace the logs by weights, and return their sum."""
    widest_vectors()
    total = 0.0
    for index in range(uint64(len(logs))):
        logs[index] = exp(logs[index] - peak)
    for index in range(uint64(len(logs))):
        total += logs[index]
    return total


@inlined
def from_logs(logs: ndarray, likely: int, stream: Stream) -> tuple[int, Stream]:
    """An index, in proportion to exp of `logs`, which it overwrites.

    Those after the first `likely` are looked at only if the draw falls under a bound on their sum.
    """
    others = len(logs) - likely
    later = largest(logs[likely:], others) if others else -math.inf
    peak = max(largest(logs, likely), later)
    total = _weigh(logs[:likely], peak)
    u, stream = uniform(stream)
    target = u * (total + others * exp(later - peak))
    if target <= total:
        return categorical(logs, likely, target), stream
    total += _weigh(logs[likely:], peak)
    if target > total:
        u, stream = uniform(stream)
        target = u * total
    return categorical(logs, len(logs), target), stream
