"""Fused ratios. Over a list of cells, a thread takes whole left rows and has its own right sums."""

import numpy as np
import torch
from numba import int64, prange
from torch import Tensor

from gputensor.kernels.allocation import Cells
from gputensor.kernels.cpu.allocation import cut_by_feature
from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar.ratios import add_ratio, log_score, to_ratios

# Dense cells are taken in runs that stay in the first-level cache between the two loops.
_RUN = 1024


@cpu_launch
def _to_ratios(
    model: np.ndarray,
    values: np.ndarray,
    missing_ratio: np.ndarray,
    score: bool,
    scores: np.ndarray,
) -> None:
    for job in prange(scores.size):
        member, run = divmod(int64(job), scores.shape[1])
        some = slice(run * _RUN, (run + 1) * _RUN)
        scores[member, run] = log_score(model[member, some], values[some]) if score else 0.0
        to_ratios(model[member, some], values[some], missing_ratio[member])


def launch_dense(model: Tensor, values: Tensor, missing_ratio: Tensor, score: bool) -> Tensor:
    scores = model.new_empty(len(model), -(-len(values) // _RUN), dtype=torch.float64)
    _to_ratios(model, values, missing_ratio, score, scores)
    return scores.sum(1)


@cpu_launch
def _sum_ratios(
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
    members, pieces = scores.shape
    for job in prange(members * pieces):
        member, piece = divmod(int64(job), pieces)
        score = 0.0
        for cell in range(edges[piece], edges[piece + 1]):
            i, j = cells.feature[cell], cells.step[cell]
            score += add_ratio(
                values[cell], missing_ratio[member], left[member, i], right[member, j],
                by_left[member, i], by_right[member, piece, j],
            )  # fmt: skip
        scores[member, piece] = score


def launch(
    cells: Cells, values: Tensor, left: Tensor, right: Tensor, missing_ratio: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    edges = cut_by_feature(cells, len(left))
    by_left = left.new_zeros(left.shape)
    by_right = right.new_zeros(len(right), len(edges) - 1, *right.shape[1:])
    scores = left.new_empty(by_right.shape[:2], dtype=torch.float64)
    _sum_ratios(cells, edges, values, left, right, missing_ratio, by_left, by_right, scores)
    return by_left, by_right.sum(1), scores.sum(1)
