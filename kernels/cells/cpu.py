"""The cells' rates, and the pieces into which the threads cut a list of cells."""

import math

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.cells.scalar import dot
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
            feature, step = cells.feature[cell], cells.step[cell]
            rates[chain, cell] = dot(loadings[chain, feature], factors[chain, step])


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
