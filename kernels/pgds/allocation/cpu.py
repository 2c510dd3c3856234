"""Allocation. A thread takes whole chains, or whole features of one, so none needs a lock."""

import math

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.pgds.allocation.cpu_runs import allocate_run, new_scratch
from gputensor.kernels.pgds.allocation.definition import Cells, Tally
from gputensor.kernels.pgds.allocation.scalar import dot
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share


@allocating
def _rate_pieces(
    share: Share,
    cells: Cells,
    loadings: np.ndarray,
    factors: np.ndarray,
    pieces: int,
    rates: np.ndarray,
) -> None:
    count = rates.shape[1]
    for job in range(share.start, share.stop):
        chain, piece = divmod(job, pieces)
        for cell in range(piece * count // pieces, (piece + 1) * count // pieces):
            rates[chain, cell] = dot(
                loadings[chain, cells.feature[cell]], factors[chain, cells.step[cell]]
            )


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
            counts[chain % len(counts), start:stop], loadings[chain], factors[chain],
            by_feature[chain], by_step[chain, piece], scratch, key, chain, start,
        )  # fmt: skip


def _pieces(chains: int) -> int:
    """Into how many pieces to cut each chain, so that all threads have about the same work."""
    threads = torch.get_num_threads()
    return min(threads // math.gcd(chains, threads), math.ceil(4 * threads / chains))


def cut_by_feature(cells: Cells, chains: int) -> np.ndarray:
    """The edges of pieces of the cells, no two of which share a feature."""
    features = cells.feature.numpy()
    pieces = _pieces(chains) if len(features) else 1
    cuts = features[np.arange(1, pieces) * len(features) // pieces]
    return np.array([0, *features.searchsorted(cuts), len(features)])


def cell_rates(cells: Cells, loadings: Tensor, factors: Tensor, rates: Tensor) -> None:
    pieces = _pieces(len(rates))
    run(_rate_pieces, len(rates) * pieces, cells, loadings, factors, pieces, rates)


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
