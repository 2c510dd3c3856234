"""The dynamic models' closed-form distributions.

torch has no incomplete beta function, so the cdfs and quantiles that need one run in SciPy on
the CPU. None of them has a gradient, since it would lack those parts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor, distributions
from torch.distributions import constraints

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.special.definition import softplus, stirling_error
from gputensor.models.predictions.marginals import Marginals, unchecked


def _in_scipy(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    result = function(*(argument.detach().cpu().numpy() for argument in arguments))
    return torch.as_tensor(result, device=arguments[0].device)


@dataclass(frozen=True, eq=False)
class BetaBernoulli(Marginals):
    alpha: Tensor
    beta: Tensor

    support = constraints.boolean

    @property
    def mean(self) -> Tensor:
        return self.alpha / (self.alpha + self.beta)

    @property
    def zero_probability(self) -> Tensor:
        return self.beta / (self.alpha + self.beta)

    @property
    def variance(self) -> Tensor:
        return self.mean * self.zero_probability

    def _log_prob(self, value: Tensor) -> Tensor:
        return (self.mean * (value == 1) + self.zero_probability * (value == 0)).log()

    def _cdf(self, value: Tensor) -> Tensor:
        return torch.where(value >= 1, 1.0, self.zero_probability * (value >= 0))

    def _quantile(self, level: Tensor) -> Tensor:
        return (level > self.zero_probability).double()

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self._quantile(draws.uniform(self.mean.expand(count, *self.mean.shape), rng))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Marginals):
    """Poisson, with a gamma rate of this shape and mean."""

    shape: Tensor
    log_mean: Tensor

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    @property
    def variance(self) -> Tensor:
        return self.mean * (1 + self.mean / self.shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        # The saddle-point form (Loader 2000): log gammas of 1e11 would cancel to three digits.
        shape, mean, count = self.shape, self.mean, value.clamp(min=1)
        log_odds = self.log_mean - shape.log()
        total, excess = shape + count, count - mean

        def log_ratio(less_one: Tensor, direct: Tensor) -> Tensor:
            return torch.where(less_one.abs() < 0.5, less_one.clamp(min=-0.5).log1p(), direct)

        failures = log_ratio(excess / (shape + mean), (count / shape).log1p() - softplus(log_odds))
        successes = log_ratio(
            shape * excess / (mean * total), softplus(-log_odds) - (shape / count).log1p()
        )
        positive = (
            shape * failures
            - count * successes
            + 0.5 * (shape / (2 * math.pi * count * total)).log()
            + (stirling_error(total) - stirling_error(shape) - stirling_error(count))
        )
        log_prob = torch.where(value == 0, -shape * softplus(log_odds), positive)
        return log_prob.masked_fill((value < 0) | (value.frac() != 0), -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        count, shape, log_odds = torch.broadcast_tensors(
            value.floor().clamp(min=0) + 1, self.shape, self.log_mean - self.shape.log()
        )
        # Give SciPy whichever of p and 1 − p is small, and so precise.
        small, cdf = torch.sigmoid(-log_odds.abs()), (-shape * softplus(log_odds)).exp()
        # That is right at zero, where sparse counts spare SciPy most of its work.
        wide, narrow = (count != 1) & (log_odds > 0), (count != 1) & ~(log_odds > 0)
        cdf[wide] = _in_scipy(scipy.special.betainc, shape[wide], count[wide], small[wide])
        cdf[narrow] = _in_scipy(scipy.special.betaincc, count[narrow], shape[narrow], small[narrow])
        return cdf * (value >= 0)

    def _quantile(self, level: Tensor) -> Tensor:
        low, high = self._count_bounds(level)
        level, shape, log_mean = torch.broadcast_tensors(level, self.shape, self.log_mean)
        while (wide := high - low > 1).any():
            middle = (low[wide] + (high[wide] - low[wide]) / 2).floor()
            undecided = NegativeBinomial(shape[wide], log_mean[wide])
            reached = unchecked(undecided).cdf(middle) >= level[wide]
            high[wide] = torch.where(reached, middle, high[wide])
            low[wide] = torch.where(reached, low[wide], middle)
        return high

    def _draw(self, count: int, rng: Rng) -> Tensor:
        log_mean = self.log_mean.expand(count, *self.mean.shape)
        return draws.negative_binomial(self.shape, log_mean, rng)


@dataclass(frozen=True, eq=False)
class Hurdle(Marginals):
    """Zero, or one plus a negative binomial count (Berry and West 2018, A.3)."""

    occurrence: BetaBernoulli
    extra: NegativeBinomial

    @property
    def mean(self) -> Tensor:
        return self.occurrence.mean * (1 + self.extra.mean)

    @property
    def variance(self) -> Tensor:
        between = self.occurrence.variance * (1 + self.extra.mean).square()
        return self.occurrence.mean * self.extra.variance + between

    def _log_prob(self, value: Tensor) -> Tensor:
        positive = self.occurrence.mean.log() + unchecked(self.extra).log_prob(value - 1)
        return torch.where(value == 0, self.occurrence.zero_probability.log(), positive)

    def _cdf(self, value: Tensor) -> Tensor:
        extra = unchecked(self.extra).cdf(value - 1)
        cdf = self.occurrence.zero_probability + self.occurrence.mean * extra
        return cdf.clamp(max=1.0) * (value >= 0)

    def _quantile(self, level: Tensor) -> Tensor:
        rest = (level - self.occurrence.zero_probability) / self.occurrence.mean
        positive = 1 + unchecked(self.extra).quantile(torch.where(rest > 0, rest, 0.5))
        return torch.where(rest > 0, positive, 0.0)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        occurs = unchecked(self.occurrence).draw(count, rng)
        return occurs * (1 + unchecked(self.extra).draw(count, rng))


@dataclass(frozen=True, eq=False)
class StudentT(Marginals):
    location: Tensor
    scale: Tensor
    dof: Tensor

    support = constraints.real

    @property
    def mean(self) -> Tensor:
        return self.location

    @property
    def variance(self) -> Tensor:
        return torch.where(self.dof > 2, self.scale.square() * self.dof / (self.dof - 2), math.inf)

    def _log_prob(self, value: Tensor) -> Tensor:
        student = distributions.StudentT(self.dof, self.location, self.scale, validate_args=False)
        return student.log_prob(value)

    def _cdf(self, value: Tensor) -> Tensor:
        return _in_scipy(scipy.special.stdtr, self.dof, (value - self.location) / self.scale)

    def _quantile(self, level: Tensor) -> Tensor:
        return self.location + self.scale * _in_scipy(scipy.special.stdtrit, self.dof, level)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        dof = self.dof.expand(count, *self.location.shape)
        return self.location + self.scale * draws.student_t(dof, rng)

    def _tail(self, value: Tensor) -> Tensor:
        return self._cdf(self.location - (value - self.location).abs())
