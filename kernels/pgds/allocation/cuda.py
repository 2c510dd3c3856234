"""Allocation: a thread for each cell of each chain.

It has no room for a cell's running totals, and sums again what it needs of them, by the rule of
`scalar.py`. Shares are whole numbers, so the order of their atomic sums is no matter.
"""

from numba import float64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.allocation.scalar import (
    LANES,
    find_component,
    lane_sum,
    last_in_lane,
    most_tokens,
)
from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.philox import Stream, open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run
from gputensor.kernels.runtime.jit import Share

_BOUNDS = LANES + 1


@device_function
def _add(one: ndarray, other: ndarray, k: int, count: float) -> None:
    if count > 0:
        cuda.atomic.add(one, k, count)
        cuda.atomic.add(other, k, count)


@device_function
def allocate_cell(
    count: float, first: ndarray, second: ndarray, one: ndarray, other: ndarray, stream: Stream
) -> None:
    """Split a count by the products of `first` and `second`, and add it to `one` and `other`."""
    if not count > 0:
        return
    rank, before = len(first), cuda.local.array(_BOUNDS, float64)
    before[0] = 0.0
    for lane in range(LANES):
        before[lane + 1] = before[lane] + lane_sum(first, second, lane, rank)
    if count <= most_tokens(rank):
        for _ in range(int(count)):
            u, stream = uniform(stream)
            _add(one, other, find_component(first, second, before, u), 1.0)
        return
    for lane in range(LANES - 1, -1, -1):
        k, upto = last_in_lane(lane, rank), lane_sum(first, second, lane, rank)
        if count == 0 or not upto > 0:
            continue
        in_lane, stream = binomial(count, upto / before[lane + 1], stream)
        count -= in_lane
        while in_lane > 0:
            below = lane_sum(first, second, lane, k)
            earlier, stream = binomial(in_lane, below / upto, stream)
            _add(one, other, k, in_lane - earlier)
            in_lane, k, upto = earlier, k - LANES, below
    _add(one, other, 0, count)


@device_function
def _allocate_each(
    share: Share,
    cells: Cells,
    counts: ndarray,
    loadings: ndarray,
    factors: ndarray,
    tally: Tally,
    key: Key,
) -> None:
    for job in range(share.start, share.stop, share.step):
        chain, cell = divmod(job, counts.shape[1])
        feature, step = (chain, cells.feature[cell]), (chain, cells.step[cell])
        allocate_cell(
            counts[chain % len(counts), cell], loadings[feature], factors[step],
            tally.by_feature[feature], tally.by_step[step], open_stream(key, chain, cell),
        )  # fmt: skip


def allocate(cells: Cells, counts: Tensor, loadings: Tensor, *rest: object) -> None:
    run(_allocate_each, len(loadings) * counts.shape[1], cells, counts, loadings, *rest)
