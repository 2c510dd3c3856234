"""Allocation. A thread takes whole chains, or whole features of one, so none needs a lock."""

import numpy as np
from torch import Tensor

from gputensor.kernels.cells.cpu import cut_by_feature
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.allocation.cpu_runs import allocate_run, in_whole_vectors, new_scratch
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share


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
    _, pieces, _, rank = by_step.shape
    scratch = new_scratch(rank)
    for job in range(share.start, share.stop):
        chain, piece = divmod(job, pieces)
        start, stop = edges[piece], edges[piece + 1]
        allocate_run(
            cells.feature[start:stop], cells.step[start:stop],
            counts[chain % len(counts), start:stop], loadings[chain],
            in_whole_vectors(factors[chain]), by_feature[chain], by_step[chain, piece], scratch,
            key, chain, start,
        )  # fmt: skip


def allocate(
    cells: Cells, counts: Tensor, loadings: Tensor, factors: Tensor, tally: Tally, key: Key
) -> None:
    edges = cut_by_feature(cells, len(factors))
    pieces, by_step = len(edges) - 1, tally.by_step[:, None]
    if pieces > 1:
        by_step = factors.new_zeros(len(factors), pieces, *factors.shape[1:])
    run(
        _allocate_pieces, len(factors) * pieces,
        cells, edges, counts, loadings, factors, tally.by_feature, by_step, key,
    )  # fmt: skip
    if pieces > 1:
        tally.by_step.add_(by_step.sum(1))
