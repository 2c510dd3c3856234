"""The rule by which a token finds its component, for a launch that has no room for running totals.

Component k lies in lane k mod LANES. A token finds its lane by the lanes' totals, and then its
component by the running total within that lane. Unlike one running total over all components, those
of the lanes are vector instructions.
"""

from numpy import ndarray

from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.kinds import WIDTH

LANES = WIDTH
# Rounding must not carry a token to its lane's total, where a weight of zero may lie.
JUST_UNDER = 1 - 2.0**-52


@inlined
def most_tokens(rank: int) -> int:
    """Above this count, conditional binomials are quicker than single tokens."""
    return 4 * rank + 4


@inlined
def lane_sum(first: ndarray, second: ndarray, lane: int, stop: int) -> float:
    """The total weight of the lane's components below `stop`."""
    total = 0.0
    for k in range(lane, stop, LANES):
        total = fma(first[k], second[k], total)
    return total


@inlined
def last_in_lane(lane: int, rank: int) -> int:
    """Negative if the lane has no component."""
    return lane + (rank - 1 - lane) // LANES * LANES


@inlined
def find_component(first: ndarray, second: ndarray, before: ndarray, u: float) -> int:
    """before: the total before each lane, and then that of all."""
    rank, target, lane = len(first), u * before[LANES], 0
    while lane < LANES - 1 and before[lane + 1] <= target:
        lane += 1
    target = min(target - before[lane], lane_sum(first, second, lane, rank) * JUST_UNDER)
    total = 0.0
    for k in range(lane, rank, LANES):
        total = fma(first[k], second[k], total)
        if total > target:
            return k
    return rank - 1  # all the weights have underflowed
