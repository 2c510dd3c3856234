"""The law of an amount: zero, or else a count of very small units."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import constraints

from gputensor.kernels.random.rng import Rng
from gputensor.models.auto.laws.law import KnotLaws
from gputensor.models.predictions.marginals import Marginals, unchecked


def in_units(amounts: Tensor, units: float) -> Tensor:
    """No amount above zero is lost."""
    return (amounts * units).round().clamp(min=1).where(amounts > 0, amounts.sign() + 0 * amounts)


@dataclass(frozen=True, eq=False)
class AmountLaws(Marginals):
    """`log_prob` is that of a zero, and the log density of any other amount."""

    counts: KnotLaws
    units: float  # in an amount of 1

    support = constraints.nonnegative

    @property
    def _like(self) -> Tensor:
        return self.counts.zero

    @property
    def mean(self) -> Tensor:
        return self.counts.mean / self.units

    @property
    def variance(self) -> Tensor:
        return self.counts.variance / self.units**2

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = unchecked(self.counts).log_prob(in_units(value, self.units))
        return logs + math.log(self.units) * (value > 0)

    def _cdf(self, value: Tensor) -> Tensor:
        return unchecked(self.counts).cdf(in_units(value, self.units))

    def _tail(self, value: Tensor) -> Tensor:
        return unchecked(self.counts).tail(in_units(value, self.units))

    def _quantile(self, level: Tensor) -> Tensor:
        return unchecked(self.counts).quantile(level) / self.units

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return unchecked(self.counts).draw(count, rng) / self.units
