"""The rules by which a count is split. They need no room for a cell's running totals.

Component k lies in lane k mod LANES. A token finds its lane by the lanes' totals, and then its
component by the running total within that lane. Unlike one running total over all components, those
of the lanes are vector instructions.
"""

from numpy import ndarray

from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.runtime.gpu.thread_group import add_to
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.kinds import WIDTH

LANES = WIDTH
# Rounding must not carry a token to its lane's total, where a weight of zero may lie.
_JUST_UNDER = 1 - 2.0**-52


@inlined
def most_tokens(rank: int) -> int:
    """Above this count, conditional binomials are quicker than single tokens."""
    return 4 * rank + 4


@inlined
def _lane_sum(first: ndarray, second: ndarray, lane: int, stop: int) -> float:
    """The total weight of the lane's components below `stop`."""
    total = 0.0
    for k in range(lane, stop, LANES):
        total = fma(first[k], second[k], total)
    return total


@inlined
def sum_lanes(first: ndarray, second: ndarray, before: ndarray) -> None:
    """Set the total before each lane, and then that of all."""
    before[0] = 0.0
    for lane in range(LANES):
        before[lane + 1] = before[lane] + _lane_sum(first, second, lane, len(first))


@inlined
def find_component(first: ndarray, second: ndarray, before: ndarray, u: float) -> int:
    """before: from `sum_lanes`."""
    rank, target, lane = len(first), u * before[LANES], 0
    while lane < LANES - 1 and before[lane + 1] <= target:
        lane += 1
    target = min(target - before[lane], _lane_sum(first, second, lane, rank) * _JUST_UNDER)
    total = 0.0
    for k in range(lane, rank, LANES):
        total = fma(first[k], second[k], total)
        if total > target:
            return k
    return rank - 1  # all the weights have underflowed


@inlined
def add_share(one: ndarray, other: ndarray, k: int, count: float) -> None:
    """Shares are whole numbers, so the order of their atomic sums is no matter."""
    if count > 0:
        add_to(one, k, count)
        add_to(other, k, count)


@routine
def split_by_binomials(
    count: float,
    first: ndarray,
    second: ndarray,
    before: ndarray,
    one: ndarray,
    other: ndarray,
    stream: Stream,
) -> None:
    """Take off the last lane's share, and the last component's within it, until none is left.

    before: room for `sum_lanes`. one, other: the cell's rows of the tally.
    """
    rank = len(first)
    sum_lanes(first, second, before)
    for lane in range(LANES - 1, -1, -1):
        k, upto = lane + (rank - 1 - lane) // LANES * LANES, _lane_sum(first, second, lane, rank)
        if count == 0 or not upto > 0:
            continue
        in_lane, stream = binomial(count, upto / before[lane + 1], stream)
        count -= in_lane
        while in_lane > 0:
            below = _lane_sum(first, second, lane, k)
            earlier, stream = binomial(in_lane, below / upto, stream)
            add_share(one, other, k, in_lane - earlier)
            in_lane, k, upto = earlier, k - LANES, below
    add_share(one, other, 0, count)  # something is left only if all the weights have underflowed
