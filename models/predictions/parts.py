"""A fit taken apart: each series as a level times some factors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.inputs.batch import Batch, EventLabel


class Question(NamedTuple):
    rows: Tensor  # the series to take apart
    past: Batch  # the fit's last steps, for one that keeps none
    future: Batch  # it may have no steps


class Effect(NamedTuple):
    """The logarithm of a factor."""

    mean: Tensor
    variance: Tensor


class Contrast(NamedTuple):
    """How a regressor is told of."""

    reference: Tensor  # [series or 1, 1]: the value at which its factor is 1
    change: float  # the rise whose effect is given
    is_flag: bool  # whether it is only 0 or 1


class EventParts(NamedTuple):
    factors: Tensor  # [series, time]
    effects: Effect  # [series, event]
    index_of: Callable[[EventLabel], int | None]  # among those, if the fit has met the event


class Parts(NamedTuple):
    """The times end with the horizon. Factors are [series, time]."""

    y: Tensor  # [series, time], which ends where the horizon begins
    level: Tensor  # over the horizon it stays, and the trend moves
    trend: Tensor
    seasons: dict[float, Tensor]  # by period
    regressors: dict[str, Tensor]
    contrasts: dict[str, Contrast]
    coefficients: dict[str, Effect]  # [series], for each contrast's change
    totals: Tensor  # [series]: whether it is a running total, whose increments these are
    events: EventParts | None = None


def contrast_of(column: Tensor) -> Contrast:
    """A flag is compared with 0. Anything else is with its mean, by a round step."""
    values = column[~column.isnan()]
    if ((values == 0) | (values == 1)).all():
        return Contrast(torch.zeros_like(column[:, :1]), 1.0, True)
    spread = float(values.max() - values.min())
    change = 10.0 ** math.floor(math.log10(spread / 2)) if spread else 1.0
    return Contrast(column.nanmean(1, keepdim=True).nan_to_num(), change, False)
