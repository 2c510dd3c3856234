"""What is left of some series when their level and the effects so far are taken out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.smoothing import local_mean
from gputensor.kernels.auto.scale import SHIFT, TINY, weighted_mean

# In deviations: a count farther off than this weighs less.
_HUBER = 1.5
# No single cycle multiplies a count by less.
MIN_FACTOR = 1e-5


class Residuals(NamedTuple):
    """Each is [series, time]."""

    level: Tensor  # over SHIFT, without the effects
    expected: Tensor  # on the filters' scale
    derivative: Tensor
    relative: Tensor  # the error, as a relative change of the count
    weights: Tensor  # its precision, over the series' mean one


@dataclass(frozen=True)
class Counts:
    values: Tensor  # [series, time], on the filters' scale; 0 where missing
    seen: Tensor  # 1 or 0
    trust: Tensor  # as `seen`, but less for an outlier
    dispersion: Tensor  # [series, 1]: the squared coefficient of variation beyond Poisson's

    @classmethod
    def of(cls, values: Tensor) -> "Counts":
        seen = (~values.isnan()).double()
        return cls(values.nan_to_num(), seen, seen, values.new_full((len(values), 1), 0.3))

    @cached_property
    def recency(self) -> Tensor:
        """[time]: the weight of a step in judging what repeats."""
        steps = self.values.shape[1]
        ages = torch.arange(steps - 1, -1, -1, device=self.values.device, dtype=torch.float64)
        return (-ages / max(steps / 2, 100)).exp()

    @cached_property
    def _rates(self) -> Tensor:
        return self.values.expm1()

    def around(self, level: Tensor, factors: Tensor) -> Residuals:
        rate = level * factors
        expected, derivative = rate.log1p(), (rate / (1 + rate)).clamp_(min=1e-4)
        weights = self.trust * rate / (1 + SHIFT * self.dispersion * rate)
        weights /= weighted_mean(weights, self.seen) + TINY
        return Residuals(
            level, expected, derivative, (self.values - expected) / derivative, weights
        )

    def residuals(self, effects: Tensor, span: int) -> Residuals:
        """effects: [series, time] logarithms. The level is the mean of `span` steps."""
        factors = effects.exp()
        adjusted = (self._rates / factors).log1p()
        usual = SHIFT * self.dispersion * weighted_mean(adjusted, self.seen * factors).expm1()
        weights = self.trust * factors * (1 + usual) / (1 + usual * factors)
        level = local_mean(adjusted, weights, span, sloped=True).clamp_(min=0).expm1()
        return self.around(level, factors)

    def reweighed(self, effects: Tensor, span: int) -> "Counts":
        """With the dispersion and the outliers that these effects leave."""
        left = self.residuals(effects, span)
        errors, weights = self.values - left.expected, self.seen * effects.exp()
        poisson = left.derivative * (1 - left.derivative) / SHIFT
        exposure = weighted_mean(left.derivative.square(), weights) + 1e-9
        dispersion = (weighted_mean(errors.square() - poisson, weights) / exposure).clamp(0.002, 3)
        deviation = (poisson + dispersion * left.derivative.square()).sqrt()
        deviation += 0.3 * (1 - left.derivative).square()
        trust = self.seen * (_HUBER * deviation / (errors.abs() + 1e-9)).clamp(max=1)
        return Counts(self.values, self.seen, trust, dispersion)


def as_effect(expected: Tensor, change: Tensor) -> Tensor:
    """The logarithm of the factor that changes a value on the filters' scale by so much."""
    expected = expected.clamp(min=1e-4)
    return ((expected + change).expm1() / expected.expm1()).clamp(min=MIN_FACTOR).log()
