"""The regression in the cases of lag selection and of the main sweep."""

import math

import torch
from torch import Tensor

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.runtime.cases import (
    SERIES,
    Source,
    zeros,
)

ROWS = 45


def distinct_counts() -> Tensor:
    """[series, value]: two around each of four levels."""
    none = zeros(SERIES, 1)
    return none + none.new_tensor([0, 1, 5, 6, 20, 22, 70, 75])


def regression(source: Source) -> tuple[Rows, RatePrior]:
    """Counts that follow the level of their first lag, with four levels and two lags."""
    ones = zeros(SERIES) + 1
    levels, each = source.below(4, SERIES, ROWS + 2), ones.long()
    rows = Rows(
        levels=levels.byte(),
        level_counts=4 * each,
        sources=(each.cumsum(0) - 1)[:, None].repeat(1, 2),
        lags=each[:2].cumsum(0),
        row_counts=ROWS + 1 - each.cumsum(0),
        times=(torch.ones_like(levels).cumsum(1) - 1)[:, 2:].int(),
        outcomes=(2 * levels[:, 1:-1] + source.below(2, SERIES, ROWS)).int(),
        values=distinct_counts(),
    )
    sizes = ones[:, None] * ones.new_tensor([5, 10, 20, 40, math.inf])
    return rows, RatePrior(ones, ones / 20, sizes, zeros(*sizes.shape))
