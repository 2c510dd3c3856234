"""Allocation: a thread for each cell of each chain."""

from numba import float64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.allocation import scalar
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.random.coarse import IN_BLOCK, leading_bits, refined
from gputensor.kernels.random.philox import Stream, open_stream, words_of
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run
from gputensor.kernels.runtime.jit import Share

_BOUNDS = scalar.LANES + 1


@device_function
def allocate_cell(
    count: float, first: ndarray, second: ndarray, one: ndarray, other: ndarray, stream: Stream
) -> None:
    """Split a count by the products of `first` and `second`, and add it to `one` and `other`."""
    if not count > 0:
        return
    before = cuda.local.array(_BOUNDS, float64)
    if count > scalar.most_tokens(len(first)):
        scalar.split_by_binomials(count, first, second, before, one, other, stream)
        return
    scalar.sum_lanes(first, second, before)
    for start in range(0, int(count), IN_BLOCK):
        words = words_of(stream, start // IN_BLOCK)
        for position in range(min(int(count) - start, IN_BLOCK)):
            u = refined(leading_bits(words, position), stream, start + position)
            scalar.add_share(one, other, scalar.find_component(first, second, before, u), 1.0)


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
        count, stream = counts[chain % len(counts), cell], open_stream(key, chain, cell)
        by_feature, by_step = tally.by_feature[feature], tally.by_step[step]
        allocate_cell(count, loadings[feature], factors[step], by_feature, by_step, stream)


def allocate(cells: Cells, counts: Tensor, loadings: Tensor, *rest: object) -> None:
    run(_allocate_each, len(loadings) * counts.shape[1], cells, counts, loadings, *rest)
