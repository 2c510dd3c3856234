"""Draw one of a few things."""

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.philox import Stream, uniform, uniform_pair
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.runtime.gpu.thread_group import barrier, own
from gputensor.kernels.runtime.jit import inlined, reordered, routine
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


@routine
def fill_uniforms(uniforms: ndarray, count: int, stream: Stream) -> None:
    """For a thread group, so many at once. There must be room for one more."""
    widest_vectors()
    half = (int64(count) + 1) >> 1
    upper = uniforms[half:]
    for block in own(half):
        uniforms[block], upper[block] = uniform_pair(stream, int64(block))
    barrier()
