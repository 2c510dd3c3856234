"""Closed-form predictive laws, one for each (series, step), in float64.

torch has no incomplete beta function, so the cdfs and quantiles that need one run in SciPy on
the CPU. None of them has a gradient, since it would lack those parts.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import scipy.special
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from gputensor.kernels import draws
from gputensor.kernels.constants import MAX_COUNT
from gputensor.kernels.errors import InputError
from gputensor.kernels.rng import Rng, resolve_seed
from gputensor.kernels.special import softplus, stirling_error
from gputensor.models.checks import is_scalar, probabilities
from gputensor.models.chunks import row_chunks
from gputensor.models.observations import as_tensor

# A mixture draws from all its components.
_DRAW_COPIES = 64


def _in_scipy(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    result = function(*(argument.detach().cpu().numpy() for argument in arguments))
    return torch.as_tensor(result, device=arguments[0].device)


class Marginals(Distribution, ABC):
    """Predictive laws of the batch shape [series, horizon]. Values broadcast; NaN gives NaN."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support: Any = constraints.nonnegative_integer
    _event_shape, _validate_args = torch.Size(), False

    @property
    def _like(self) -> Tensor:
        """Any float64 tensor of the batch shape, on the laws' device."""
        return self.mean

    @property
    def _batch_shape(self) -> torch.Size:  # type: ignore[override]
        return self._like.shape

    @property
    @abstractmethod
    def mean(self) -> Tensor: ...

    @property
    @abstractmethod
    def variance(self) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def _cdf(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def _quantile(self, level: Tensor) -> Tensor: ...

    @abstractmethod
    def _draw(self, count: int, rng: Rng) -> Tensor:
        """[count, *batch shape]"""

    def _at(self, function: Callable[[Tensor], Tensor], value: Any) -> Tensor:
        mean = self._like
        values = as_tensor("value", value, mean.device)
        if isinstance(value, Tensor) and value.requires_grad:
            values = value.to(mean)
        try:
            values = torch.broadcast_tensors(values, mean)[0]
        except RuntimeError:
            raise InputError(
                f"value has the shape {list(values.shape)}, which does not broadcast with "
                f"[series, horizon] = {list(mean.shape)}"
            ) from None
        return function(values.nan_to_num(0.0, 1e150, -1e150)).masked_fill(values.isnan(), math.nan)

    def _count_bounds(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """Cantelli's bounds for a law of counts: cdf(low) < level ≤ cdf(high)."""
        mean, deviation, odds = self.mean, self.variance.sqrt(), (level / (1 - level)).sqrt()
        low = (mean - deviation / odds - 1).floor().nan_to_num(-1.0).clamp(-1, MAX_COUNT - 1)
        return low, (mean + deviation * odds).ceil().nan_to_num(MAX_COUNT).clamp(max=MAX_COUNT)

    def _bisect(self, level: Tensor) -> Tensor:
        """The quantile of a law of counts, from its cdf."""
        low, high = self._count_bounds(level)
        while (high - low > 1).any():
            middle = (low + (high - low) / 2).ceil()
            reached = self._cdf(middle) >= level
            low, high = low.where(reached | (middle == high), middle), middle.where(reached, high)
        return high

    def log_prob(self, value: Any) -> Tensor:
        """The log probability of a count, or the log density of a real value."""
        return self._at(self._log_prob, value)

    def pmf(self, value: Any) -> Tensor:
        """The probability of a count, or the density of a real value."""
        return self.log_prob(value).exp()

    @torch.no_grad()
    def cdf(self, value: Any) -> Tensor:
        """P(y ≤ value)."""
        return self._at(self._cdf, value)

    @torch.no_grad()
    def tail_probability(self, value: Any) -> Tensor:
        """The smaller of P(y ≤ value) and P(y ≥ value): how unlikely a value is."""
        return self._at(self._tail, value)

    def _tail(self, value: Tensor) -> Tensor:
        return self._cdf(value).minimum(1 - self._cdf(value.ceil() - 1)).clamp(min=0)

    @torch.no_grad()
    def quantile(self, levels: float | Sequence[float] | Tensor) -> Tensor:
        """[level, series, horizon]: the least value whose cdf reaches each level.

        A single number gives [series, horizon].
        """
        level = self._like.new_tensor(probabilities("levels", levels))
        values = self._quantile(level.view(-1, *[1] * len(self.batch_shape)))
        return values[0] if is_scalar(levels) else values

    @torch.no_grad()
    def icdf(self, value: Any) -> Tensor:
        """As `quantile`, with levels that broadcast against the laws."""
        levels = as_tensor("value", value, self._like.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError("each level must lie in (0, 1)")
        return self._at(self._quantile, levels)

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Independent draws of each law; a forecast's paths are joint. It uses no global state."""
        shape, like = torch.Size(sample_shape), self._like
        rng = Rng(resolve_seed(seed), like.device, backend="torch")
        values = like.new_empty(shape.numel(), *like.shape)
        for some in row_chunks(len(values), _DRAW_COPIES * like.numel()):
            values[some] = self._draw(some.stop - some.start, rng)
        return values.view(shape + like.shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Marginals":
        """Independent copies along new leading axes."""
        shape, own = torch.Size(batch_shape), self.batch_shape
        if shape[-len(own) :] != own:
            raise InputError(f"the shape {list(shape)} must end with the laws' own, {list(own)}")
        return self if shape == own else _Copies(self, shape[: -len(own)])


@dataclass(frozen=True, eq=False)
class _Copies(Marginals):
    laws: Marginals
    leading: torch.Size

    @property
    def support(self) -> Any:
        return self.laws.support

    @property
    def mean(self) -> Tensor:
        return self.laws.mean.expand(self.leading + self.laws.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.laws.variance.expand(self.leading + self.laws.batch_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        return self.laws._log_prob(value)

    def _cdf(self, value: Tensor) -> Tensor:
        return self.laws._cdf(value)

    def _tail(self, value: Tensor) -> Tensor:
        return self.laws._tail(value)

    def _quantile(self, level: Tensor) -> Tensor:
        return torch.broadcast_tensors(self.laws._quantile(level), self.mean)[0]

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self.laws._draw(count * self.leading.numel(), rng).unflatten(
            0, (count, *self.leading)
        )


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
        small, cdf = torch.sigmoid(-log_odds.abs()), torch.empty_like(count)
        wide = log_odds > 0
        cdf[wide] = _in_scipy(scipy.special.betainc, shape[wide], count[wide], small[wide])
        cdf[~wide] = _in_scipy(scipy.special.betaincc, count[~wide], shape[~wide], small[~wide])
        return cdf * (value >= 0)

    def _quantile(self, level: Tensor) -> Tensor:
        low, high = self._count_bounds(level)
        level, shape, log_mean = torch.broadcast_tensors(level, self.shape, self.log_mean)
        while (wide := high - low > 1).any():
            middle = (low[wide] + (high[wide] - low[wide]) / 2).floor()
            reached = NegativeBinomial(shape[wide], log_mean[wide])._cdf(middle) >= level[wide]
            high[wide] = torch.where(reached, middle, high[wide])
            low[wide] = torch.where(reached, low[wide], middle)
        return high

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return draws.negative_binomial(
            self.shape, self.log_mean.expand(count, *self.mean.shape), rng
        )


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
        positive = self.occurrence.mean.log() + self.extra._log_prob(value - 1)
        return torch.where(value == 0, self.occurrence.zero_probability.log(), positive)

    def _cdf(self, value: Tensor) -> Tensor:
        cdf = self.occurrence.zero_probability + self.occurrence.mean * self.extra._cdf(value - 1)
        return cdf.clamp(max=1.0) * (value >= 0)

    def _quantile(self, level: Tensor) -> Tensor:
        rest = (level - self.occurrence.zero_probability) / self.occurrence.mean
        positive = 1 + self.extra._quantile(torch.where(rest > 0, rest, 0.5))
        return torch.where(rest > 0, positive, 0.0)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self.occurrence._draw(count, rng) * (1 + self.extra._draw(count, rng))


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
        law = torch.distributions.StudentT(self.dof, self.location, self.scale, validate_args=False)
        return law.log_prob(value)

    def _cdf(self, value: Tensor) -> Tensor:
        return _in_scipy(scipy.special.stdtr, self.dof, (value - self.location) / self.scale)

    def _quantile(self, level: Tensor) -> Tensor:
        return self.location + self.scale * _in_scipy(scipy.special.stdtrit, self.dof, level)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        dof = self.dof.expand(count, *self.location.shape)
        return self.location + self.scale * draws.student_t(dof, rng)

    def _tail(self, value: Tensor) -> Tensor:
        return self._cdf(self.location - (value - self.location).abs())
