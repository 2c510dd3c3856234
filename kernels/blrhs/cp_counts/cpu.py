"""CP counts. A thread takes a stretch of the cells, and has sums of its own."""

from typing import Any

import numpy as np
import torch
from numba import uint64

from gputensor.kernels.blrhs.ratios.scalar import ratio_of
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share


@allocating
def _count_pieces(
    share: Share,
    indices: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    sizes: np.ndarray,
    score: bool,
    counts: np.ndarray,
    scores: np.ndarray,
) -> None:
    pieces, rank = scores.shape[1], uint64(factors.shape[2])
    products = np.empty(factors.shape[2], factors.dtype)
    for job in range(share.start, share.stop):
        member, piece = divmod(job, pieces)
        own, sums, total = factors[member], counts[member, piece], 0.0
        for cell in range(piece * len(values) // pieces, (piece + 1) * len(values) // pieces):
            if not values[cell] > 0:
                continue
            first, model = uint64(indices[0, cell]), 0.0
            for k in range(rank):
                products[k] = own[first, k]
            for mode in range(1, len(indices)):
                row = uint64(indices[mode, cell])
                for k in range(rank):
                    products[k] *= own[row, k]
            for k in range(rank):
                model += products[k]
            ratio, term = ratio_of(values[cell], model, sizes[member], score)
            total += term
            for mode in range(len(indices)):
                row = uint64(indices[mode, cell])
                for k in range(rank):
                    sums[row, k] += ratio * products[k]
        scores[member, piece] = total


def cp_counts(*arguments: Any) -> None:
    *given, counts, scores = arguments
    by_piece = scores.new_empty(len(counts), -(-torch.get_num_threads() // len(counts)))
    sums = counts.new_zeros(*by_piece.shape, *counts.shape[1:])
    run(_count_pieces, by_piece.numel(), *given, sums, by_piece)
    counts += sums.sum(1)
    scores += by_piece.sum(1)
