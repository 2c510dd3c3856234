"""A fit taken apart: each series as a level times some factors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.inputs.regressors import Columns


class Question(NamedTuple):
    rows: Tensor  # the series to take apart
    y: Tensor  # [series, time]: the fit's last counts, for one that keeps none
    past: Columns  # their regressors
    future: Columns
    horizon: int


class Effect(NamedTuple):
    """The logarithm of a factor."""

    mean: Tensor
    variance: Tensor


class Contrast(NamedTuple):
    """How a regressor is told of."""

    reference: Tensor  # [series or 1, 1]: the value at which its factor is 1
    change: float  # the rise whose effect is given
    is_flag: bool  # whether it is only 0 or 1


class Parts(NamedTuple):
    """The times end with the horizon. Factors are [series, time]."""

    y: Tensor  # [series, time], which ends where the horizon begins
    level: Tensor  # over the horizon it stays, and the trend moves
    trend: Tensor
    seasons: dict[float, Tensor]  # by period
    events: Tensor | None
    regressors: dict[str, Tensor]
    contrasts: dict[str, Contrast]
    coefficients: dict[str, Effect]  # [series], for each contrast's change
    event_keys: list[int]
    event_effects: Effect  # [series, key]
    totals: Tensor  # [series]: whether it is a running total, whose increments these are


def contrast_of(column: Tensor) -> Contrast:
    """A flag is compared with 0. Anything else is with its mean, by a round step."""
    values = column[~column.isnan()]
    if ((values == 0) | (values == 1)).all():
        return Contrast(torch.zeros_like(column[:, :1]), 1.0, True)
    spread = float(values.max() - values.min())
    change = 10.0 ** math.floor(math.log10(spread / 2)) if spread else 1.0
    return Contrast(column.nanmean(1, keepdim=True).nan_to_num(), change, False)


def own_rows(column: Tensor, rows: Tensor) -> Tensor:
    return column if len(column) == 1 else column[rows]
