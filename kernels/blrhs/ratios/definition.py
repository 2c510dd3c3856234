"""Values over their model, on which the multiplicative updates of a count factorisation rest.

A cell's ratio is the derivative of its log score by the model m. For Poisson counts the score is
value · ln m. For negative binomial ones it is ln Γ(value + c m) − ln Γ(c m), where `sizes` [batch]
holds each member's c. A size of zero means Poisson.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import by_factors, matrix_product
from gputensor.kernels.cells.definition import Cells, weights_in_pieces
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Ratios(NamedTuple):
    """With m = Σₖ left[i, k] right[j, k] at the cell (i, j), and r its ratio."""

    by_left: Array  # Σⱼ r right[j, k]: [batch, i, k]
    by_right: Array  # Σᵢ r left[i, k]: [batch, j, k]
    log_score: Array  # in float64: [batch]

    def with_right_turned(self) -> "Ratios":
        return self._replace(by_right=self.by_right.mT)

    def copy_(self, other: "Ratios") -> None:
        for own, given in zip(self, other, strict=True):
            own.copy_(given)


@operation(writes=["sums"])
def _fused_dense_ratios(
    values: Tensor, left: Tensor, right: Tensor, sizes: Tensor, score: bool, sums: Ratios
) -> None:
    """`right` and the sums by it are turned, as [batch, k, j], which is how they are made."""


@operation(writes=["sums"])
def _fused_sparse_ratios(
    cells: Cells,
    values: Tensor,
    left: Tensor,
    right: Tensor,
    sizes: Tensor,
    score: bool,
    sums: Ratios,
) -> None: ...


def _ratios(model: Tensor, values: Tensor, sizes: Tensor) -> Tensor:
    size = sizes[:, None] * model
    bursts = sizes[:, None] * ((size + values).digamma() - size.digamma())
    return bursts.where(sizes[:, None] > 0, values / model).where(values > 0, 0.0).to(model.dtype)


def _log_score(model: Tensor, values: Tensor, sizes: Tensor) -> Tensor:
    size = sizes[:, None] * model
    terms = ((size + values).lgamma() - size.lgamma()).where(size > 0, values * model.log())
    return terms.where(values > 0, 0.0).sum(1)


def to_ratios_(model: Tensor, values: Tensor, sizes: Tensor, *, score: bool) -> Tensor:
    """Overwrite m [batch, cell] by the ratios. Returns the log score, or zeros unless `score`."""
    log_score = _log_score(model, values, sizes) if score else torch.zeros_like(sizes)
    model.copy_(_ratios(model, values, sizes))
    return log_score


def through_products(
    divide: Callable[[Tensor], Tensor], left: Tensor, right: Tensor, members: int
) -> Ratios:
    """divide: does what `to_ratios_` does to the model of so many members."""
    model = matrix_product(left, right.mT).contiguous()
    log_score = divide(model.view(members, -1))
    return Ratios(*by_factors(left, right, model), log_score)


def sum_dense_ratios(
    values: Tensor, left: Tensor, right: Tensor, sizes: Tensor, *, score: bool, fused: bool
) -> Ratios:
    """Over all the cells. The ratio of a NaN is zero, and so is the log score unless `score`.

    values: [matrix, i, j]. left, right: [batch × matrix, i or j, k]. sizes: in float64.
    """
    if fused and _fused_dense_ratios.runs_on(left.device):
        turned = right.mT
        sums = Ratios(*(one.new_empty(one.shape) for one in (left, turned, sizes)))
        _fused_dense_ratios(values, left, turned, sizes, score, sums)
        return sums.with_right_turned()
    divide = partial(to_ratios_, values=values.flatten(), sizes=sizes, score=score)
    return through_products(divide, left, right, len(sizes))


def sum_ratios(
    cells: Cells,
    values: Tensor,
    left: Tensor,
    right: Tensor,
    sizes: Tensor,
    *,
    score: bool,
    fused: bool,
) -> Ratios:
    """A cell whose value is NaN has the ratio one, so such cells give the derivatives of Σ m.

    values: [cell]. left, right: [batch, i or j, k].
    """
    sums = Ratios(left.new_zeros(left.shape), right.new_zeros(right.shape), torch.zeros_like(sizes))
    if fused and _fused_sparse_ratios.runs_on(left.device):
        _fused_sparse_ratios(cells, values, left, right, sizes, score, sums)
        return sums
    for some, weights in weights_in_pieces(cells, left, right):
        model, value, i, j = weights.sum(-1), values[some], cells.feature[some], cells.step[some]
        ratio = (_ratios(model, value, sizes) + value.isnan())[..., None]
        repeatable.index_add_(sums.by_left, 1, i, ratio * right[:, j])
        repeatable.index_add_(sums.by_right, 1, j, ratio * left[:, i])
        if score:
            sums.log_score.add_(_log_score(model, value, sizes))
    return sums
