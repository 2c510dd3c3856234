"""Ratios. Over a list of cells, a thread takes whole left rows and has its own right sums."""

import numpy as np
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.blrhs.ratios.scalar import add_ratio, log_score, to_ratios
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
    missing_ratio: np.ndarray,
    score: bool,
    scores: np.ndarray,
) -> None:
    for job in range(share.start, share.stop):
        member, index = divmod(job, scores.shape[1])
        some = slice(index * _RUN, (index + 1) * _RUN)
        scores[member, index] = log_score(model[member, some], values[some]) if score else 0.0
        to_ratios(model[member, some], values[some], missing_ratio[member])


def dense_ratios(
    model: Tensor, values: Tensor, missing_ratio: Tensor, score: bool, scores: Tensor
) -> None:
    by_run = scores.new_empty(len(model), -(-len(values) // _RUN))
    run(_divide_runs, by_run.numel(), model, values, missing_ratio, score, by_run)
    scores += by_run.sum(1)


@allocating
def _sum_pieces(
    share: Share,
    cells: Cells,
    edges: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    missing_ratio: np.ndarray,
    by_left: np.ndarray,
    by_right: np.ndarray,
    scores: np.ndarray,
) -> None:
    for job in range(share.start, share.stop):
        member, piece = divmod(job, scores.shape[1])
        score = 0.0
        for cell in range(edges[piece], edges[piece + 1]):
            i, j = cells.feature[cell], cells.step[cell]
            score += add_ratio(
                values[cell], missing_ratio[member], left[member, i], right[member, j],
                by_left[member, i], by_right[member, piece, j],
            )  # fmt: skip
        scores[member, piece] = score


def sparse_ratios(
    cells: Cells, values: Tensor, left: Tensor, right: Tensor, missing_ratio: Tensor, sums: Ratios
) -> None:
    edges = cut_by_feature(cells, len(left))
    by_right = right.new_zeros(len(right), len(edges) - 1, *right.shape[1:])
    scores = sums.log_score.new_empty(by_right.shape[:2])
    run(
        _sum_pieces, scores.numel(),
        cells, edges, values, left, right, missing_ratio, sums.by_left, by_right, scores,
    )  # fmt: skip
    sums.by_right.add_(by_right.sum(1))
    sums.log_score.add_(scores.sum(1))
