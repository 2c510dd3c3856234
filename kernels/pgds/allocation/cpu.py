"""Allocation. A thread takes whole chains, or whole features of one, so none needs a lock."""

import numpy as np
from torch import Tensor

from gputensor.kernels.cells.cpu import cut_by_feature
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.allocation.cpu_rough import new_rough, roughen
from gputensor.kernels.pgds.allocation.cpu_runs import Weights, allocate_run, new_scratch
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share, inlined
from gputensor.kernels.runtime.lanes.access import CACHE_LINE, prefetch

# The rough loadings of a run stay in the cache.
_FEATURES_AT_ONCE, _CELLS_AT_ONCE = 32, 2400


@inlined
def _number_from_first(features: np.ndarray, numbers: np.ndarray) -> tuple[int, int]:
    """Of the next run's cells. Returns how many those are, and how many features they span."""
    count = 0
    while count < min(len(features), len(numbers)):
        numbers[count] = features[count] - features[0]
        if numbers[count] >= _FEATURES_AT_ONCE:
            break
        count += 1
    return count, numbers[count - 1] + 1


@allocating
def _allocate_pieces(
    share: Share,
    cells: Cells,
    edges: np.ndarray,
    counts: np.ndarray,
    loadings: np.ndarray,
    factors: np.ndarray,
    by_feature: np.ndarray,
    by_step: np.ndarray,
    key: Key,
) -> None:
    _, pieces, steps, rank = by_step.shape
    scratch, features = new_scratch(rank), np.empty(_CELLS_AT_ONCE, np.int64)
    rough_loadings, rough_factors = new_rough(_FEATURES_AT_ONCE, rank), new_rough(steps, rank)
    for job in range(share.start, share.stop):
        chain, piece = divmod(job, pieces)
        start, own = edges[piece], counts[chain % len(counts)]
        roughen(factors[chain], rough_factors)
        while start < edges[piece + 1]:
            first = cells.feature[start]
            count, span = _number_from_first(cells.feature[start : edges[piece + 1]], features)
            rows, tallies = loadings[chain][first:][:span], by_feature[chain][first:][:span]
            for position in range(0, rows.size, CACHE_LINE):
                prefetch(tallies, (0, position))
                prefetch(rows, (span, position))  # the next run's
            roughen(rows, rough_loadings)
            allocate_run(
                features,
                cells.step[start:],
                own[start : start + count],
                Weights(rows, rough_loadings),
                Weights(factors[chain], rough_factors),
                Tally(tallies, by_step[chain, piece]),
                scratch,
                open_stream(key, chain, start),
            )
            start += count


def allocate(
    cells: Cells, counts: Tensor, loadings: Tensor, factors: Tensor, tally: Tally, key: Key
) -> None:
    edges = cut_by_feature(cells, len(factors))
    pieces, by_step = len(edges) - 1, tally.by_step[:, None]
    if pieces > 1:
        by_step = factors.new_zeros(len(factors), pieces, *factors.shape[1:])
    arguments = cells, edges, counts, loadings, factors, tally.by_feature, by_step, key
    run(_allocate_pieces, len(factors) * pieces, *arguments)
    if pieces > 1:
        tally.by_step.add_(by_step.sum(1))
