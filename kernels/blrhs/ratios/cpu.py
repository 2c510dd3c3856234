"""Ratios. Over a list of cells, a thread takes whole left rows and has its own right sums."""

from typing import Any

import numpy as np
from torch import Tensor

from gputensor.kernels.blrhs.ratios.cpu_tiles import suits_tiles, sum_over_tiles
from gputensor.kernels.blrhs.ratios.definition import Ratios, through_products
from gputensor.kernels.blrhs.ratios.scalar import add_scaled, cell_ratio, log_score, to_ratios
from gputensor.kernels.cells.cpu import cut_by_feature
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share

# Dense cells are taken in runs that stay in the first-level cache between the two loops.
_RUN = 1024


@allocating
def _divide_runs(
    share: Share,
    model: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    score: bool,
    scores: np.ndarray,
) -> None:
    for job in range(share.start, share.stop):
        member, index = divmod(job, scores.shape[1])
        some = slice(index * _RUN, (index + 1) * _RUN)
        own, size = model[member, some], sizes[member]
        scores[member, index] = log_score(own, values[some], size) if score else 0.0
        to_ratios(own, values[some], size)


def dense_ratios(
    values: Tensor, left: Tensor, right: Tensor, sizes: Tensor, score: bool, sums: Ratios
) -> None:
    def divide(model: Tensor) -> Tensor:
        by_run = sizes.new_empty(len(model), -(-values.numel() // _RUN))
        run(_divide_runs, by_run.numel(), model, values.flatten(), sizes, score, by_run)
        return by_run.sum(1)

    if suits_tiles(*values.shape[1:]):
        sum_over_tiles(values, left, right, sizes, score, sums)
    else:
        sums.copy_(through_products(divide, left, right.mT, len(sizes)).with_right_turned())


@allocating
def _sum_pieces(
    share: Share,
    cells: Cells,
    edges: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    sizes: np.ndarray,
    score: bool,
    by_left: np.ndarray,
    by_right: np.ndarray,
    scores: np.ndarray,
) -> None:
    for job in range(share.start, share.stop):
        member, piece = divmod(job, scores.shape[1])
        total = 0.0
        for cell in range(edges[piece], edges[piece + 1]):
            i, j = cells.feature[cell], cells.step[cell]
            first, second = left[member, i], right[member, j]
            ratio, term = cell_ratio(values[cell], sizes[member], score, first, second)
            add_scaled(ratio, second, by_left[member, i])
            add_scaled(ratio, first, by_right[member, piece, j])
            total += term
        scores[member, piece] = total


def sparse_ratios(cells: Cells, *rest: Any) -> None:
    *given, sums = rest
    members, *right_shape = sums.by_right.shape
    edges = cut_by_feature(cells, members)
    by_right = sums.by_right.new_zeros(members, len(edges) - 1, *right_shape)
    scores = sums.log_score.new_empty(by_right.shape[:2])
    run(_sum_pieces, scores.numel(), cells, edges, *given, sums.by_left, by_right, scores)
    sums.by_right.add_(by_right.sum(1))
    sums.log_score.add_(scores.sum(1))
