"""Values over their model, on which the multiplicative updates of a Poisson factorisation rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells, weights_in_pieces
from gputensor.kernels.runtime.operation import operation


class Ratios(NamedTuple):
    """With m = Σₖ left[i, k] right[j, k] at the cell (i, j), and r = value / m."""

    by_left: Tensor  # Σⱼ r right[j, k]: [batch, i, k]
    by_right: Tensor  # Σᵢ r left[i, k]: [batch, j, k]
    log_score: Tensor  # Σ value ln m, in float64: [batch]


@operation(writes=["model", "scores"])
def _fused_dense_ratios(
    model: Tensor, values: Tensor, missing_ratio: Tensor, score: bool, scores: Tensor
) -> None: ...


@operation(writes=["sums"])
def _fused_sparse_ratios(
    cells: Cells, values: Tensor, left: Tensor, right: Tensor, missing_ratio: Tensor, sums: Ratios
) -> None: ...


def to_ratios_(
    model: Tensor, values: Tensor, missing_ratio: Tensor, *, score: bool, fused: bool
) -> Tensor:
    """Overwrite m by value / m, or at a NaN by `missing_ratio` [batch].

    model: [batch, cell], contiguous. values: [cell].
    Returns Σ value ln m as [batch] in float64, or zeros unless `score`.
    """
    scores = missing_ratio.new_zeros(len(model), dtype=torch.float64)
    if fused and _fused_dense_ratios.runs_on(model.device):
        _fused_dense_ratios(model, values, missing_ratio, score, scores)
        return scores
    if score:
        scores = model.log().mul_(values).nansum(1, dtype=torch.float64)
    torch.where(values.isnan(), missing_ratio[:, None], values / model, out=model)
    return scores


def sum_ratios(
    cells: Cells, values: Tensor, left: Tensor, right: Tensor, missing_ratio: Tensor, *, fused: bool
) -> Ratios:
    """A cell whose value is NaN has the ratio `missing_ratio` [batch], and no score.

    values: [cell]. left, right: [batch, i or j, k].
    """
    sums = Ratios(
        left.new_zeros(left.shape),
        right.new_zeros(right.shape),
        left.new_zeros(len(left), dtype=torch.float64),
    )
    if fused and _fused_sparse_ratios.runs_on(left.device):
        _fused_sparse_ratios(cells, values, left, right, missing_ratio, sums)
        return sums
    for some, weights in weights_in_pieces(cells, left, right):
        model, value, i, j = weights.sum(-1), values[some], cells.feature[some], cells.step[some]
        ratio = torch.where(value.isnan(), missing_ratio[:, None], value / model)[..., None]
        sums.by_left.index_add_(1, i, ratio * right[:, j])
        sums.by_right.index_add_(1, j, ratio * left[:, i])
        sums.log_score.add_((value * model.log()).nansum(1, dtype=torch.float64))
    return sums
