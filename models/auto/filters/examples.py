"""Past forecasts beside their counts, and the loss by which the shape of a line is learnt.

The loss is the pinball loss of the knots, plus the Poisson deviance of the line's mean. Quantiles
alone would leave the mean of lumpy demand far too low, as it lies in the last of them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from gputensor.kernels.auto.knots import LEVELS, MEDIAN, SCORES, score_above, value_at
from gputensor.kernels.auto.scale import expand
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts, spread

# The mean is a sum over these normal scores.
_GRID = np.arange(-2.25, 4.3, 0.5)
_MASSES = tuple((np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()).tolist())
_AT_GRID = value_at(*map(torch.from_numpy, (np.eye(len(SCORES)), np.tile(_GRID, (len(SCORES), 1)))))
_GRID_ROWS = tuple(map(tuple, _AT_GRID.tolist()))
_MEAN_WEIGHT = 2.0
# In deviations: no count is taken to be farther above its mean.
_FARTHEST = 100.0


def _unrounded(values: Tensor, knots: Tensor) -> Tensor:
    """For each small count, a value that rounds to it, drawn from its forecast."""
    counts = expand(values).round()[:, None]
    low, high = score_above(knots, torch.cat([counts - 1, counts], 1)).unbind(1)
    uniforms = spread(torch.arange(len(values), device=values.device))
    levels = ndtr(low).lerp(ndtr(high), uniforms).clamp(1e-7, 1 - 1e-7)
    drawn = value_at(knots, ndtri(levels)[:, None])[:, 0]
    return values.where((low > 4) | (high < -4) | (counts[:, 0] > 50), drawn)


def _count(rise: Tensor, median: Tensor) -> Tensor:
    """That at so far above the median on the filters' scale, over SHIFT + the median's count."""
    return rise.maximum(-median).clamp(max=12).exp() - (-median).exp()


def _mean(knots: Tensor, unit: Tensor, median: Tensor) -> Tensor:
    rises = knots @ constant(_GRID_ROWS, knots) * unit[..., None]
    return _count(rises, median[..., None]) @ constant(_MASSES, knots)


def example_weights(rolling: RollingForecasts, ahead: Outlook, excess: Tensor) -> Tensor:
    """Large counts matter more to a user, by the root of their error's size."""
    used = rolling.weights > 0
    sizes = ((ahead.poisson + excess).sqrt() * ahead.centre.exp())[used].sqrt()
    return rolling.weights[used] * sizes.clamp(max=sizes.quantile(0.99))


class Examples(NamedTuple):
    """In float32. Knots and values are from the forecast's median, in its unit."""

    knots: Tensor  # [example, knot]
    value: Tensor  # what came
    unit: Tensor
    median: Tensor
    outcome: Tensor  # the count, as `_count`
    floor: Tensor  # added to that and to the mean
    precision: Tensor  # which makes the deviance about half a squared score
    boost: Tensor  # a large count is drawn this much more often, and counts that much less

    @classmethod
    def of(cls, rolling: RollingForecasts, knots: Tensor, unit: Tensor) -> "Examples":
        """Those of the forecasts that have any weight."""
        values, knots, unit = (one[rolling.weights > 0] for one in (rolling.values, knots, unit))
        median = knots[:, MEDIAN]
        rise, standard = _unrounded(values, knots) - median, (knots.T - median).T / unit[:, None]
        high = _count(knots[:, LEVELS.index(0.95)].clamp(min=0.3) - median, median)
        mean = _mean(standard, unit, median)
        deviation = (high - mean).clamp(min=0) / 1.65 + 1e-3 * unit
        count = _count(rise, median).minimum(mean + _FARTHEST * deviation)
        precision = (mean / deviation).clamp(min=0.3) / deviation
        boost = 1 + 0.3 * (count - high).clamp(min=0) / deviation
        fields = standard, rise / unit, unit, median, count, 0.02 * deviation, precision, boost
        return cls(*(one.float() for one in fields))

    def take(self, rows: Tensor) -> "Examples":
        return Examples(*(one[rows] for one in self))

    def loss(self, knots: Tensor) -> Tensor:
        """Of these knots in place of each example's. The far ones weigh more."""
        errors, levels = self.value[..., None] - knots, constant(LEVELS, knots)
        pinball = (errors * (levels - (errors < 0).float())) @ (levels * (1 - levels)) ** -0.3
        mean, count = _mean(knots, self.unit, self.median) + self.floor, self.outcome + self.floor
        excess = (mean - count) / count
        return pinball + _MEAN_WEIGHT * self.precision * count * (excess - (mean / count).log())
