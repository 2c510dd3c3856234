"""What is left of some series when their level and the effects so far are taken out.

A count has the mean μ = level × factor, and the variance μ + dispersion × μ². Levels and effects
are ratios of weighted sums of counts, so they are those of means and not of medians.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.smoothing import local_mean
from gputensor.kernels.auto.scale import SHIFT, TINY, compress, derivative, expand, weighted_mean

# In deviations: a count farther off than this weighs less, by the square of its distance.
_OUTLIER = 1.5
# An error is relative to at least this share of the level, or one sale out of season would be vast.
OFF_SEASON = 0.02
# And to at least this count, which is above the rounding of a level's sums.
LEAST_COUNT = 1e-6


class Residuals(NamedTuple):
    """Each is [series, time]."""

    level: Tensor
    expected: Tensor
    relative: Tensor  # the error, as a share of that
    weights: Tensor  # its precision, over the series' mean one


@dataclass(frozen=True)
class Counts:
    y: Tensor  # [series, time]; 0 where missing
    seen: Tensor  # 1 or 0
    trust: Tensor  # as `seen`, but less for an outlier
    dispersion: Tensor  # [series, 1]
    steadiness: dict[int, Tensor] = field(default_factory=dict)  # by span, once it is asked for

    @classmethod
    def of(cls, y: Tensor) -> "Counts":
        seen = (~y.isnan()).double()
        return cls(y.nan_to_num(), seen, seen, y.new_full((len(y), 1), 0.3))

    @cached_property
    def recency(self) -> Tensor:
        """[time]: the weight of a step in judging what repeats."""
        steps = self.y.shape[1]
        ages = torch.arange(steps - 1, -1, -1, device=self.y.device, dtype=torch.float64)
        return (-ages / max(steps / 2, 100)).exp()

    def around(self, level: Tensor, factors: Tensor) -> Residuals:
        expected, unit = level * factors, level * factors.clamp(min=OFF_SEASON)
        weights = self.trust * unit / (1 + self.dispersion * unit)
        weights /= weighted_mean(weights, self.seen) + TINY
        return Residuals(level, expected, (self.y - expected) / (unit + LEAST_COUNT), weights)

    def _level_weights(self, factors: Tensor) -> Tensor:
        usual = self.dispersion * weighted_mean(self.y, self.trust)
        return self.trust * factors * (1 + usual) / (1 + usual * factors)

    def residuals(self, factors: Tensor, span: int) -> Residuals:
        """The level is the mean of `span` steps."""
        level = local_mean(self.y / factors, self._level_weights(factors), span, sloped=True)
        return self.around(level.clamp_(min=0), factors)

    def reweighed(self, factors: Tensor, span: int) -> "Counts":
        """With the dispersion and the outliers that these factors leave.

        Both are found on the filters' scale, where an outlier cannot hide by raising the level.
        """
        adjusted = compress(self.y / factors)
        level = local_mean(adjusted, self._level_weights(factors), span, sloped=True)
        expected = expand(level.clamp(min=0)) * factors
        centre, weights = compress(expected), self.seen * factors
        errors, rising = compress(self.y) - centre, derivative(centre)
        poisson = rising * (1 - rising) / SHIFT
        exposure = weighted_mean(rising.square(), weights) + 1e-9
        dispersion = (weighted_mean(errors.square() - poisson, weights) / exposure).clamp(0.002, 3)
        deviation = (poisson + dispersion * rising.square()).sqrt() + 0.3 * (1 - rising).square()
        allowed = expand(centre + _OUTLIER * deviation.copysign(errors)) - expected
        trust = self.seen * (allowed.abs() / ((self.y - expected).abs() + TINY)).clamp(max=1) ** 2
        return replace(self, trust=trust, dispersion=dispersion)

    def steadied(self, span: int) -> "Counts":
        """With little trust where the level jumps, so that an episode's edges are no season."""
        if span not in self.steadiness:
            values, mean = compress(self.y), partial(local_mean, weights=self.seen, span=span)
            level = mean(values)
            moves, scatter = mean((level - mean(level)).square()), mean((values - level).square())
            usual = (0.05 * scatter + 4 * moves).masked_fill(self.seen * level < 0.01, torch.nan)
            usual = usual.nanquantile(0.3, 1, keepdim=True).nan_to_num() + 0.003
            self.steadiness[span] = (1 / (1 + (moves / usual).square())).clamp(min=0.01)
        return replace(self, trust=self.trust * self.steadiness[span])
