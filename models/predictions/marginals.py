"""What every closed-form predictive offers: a distribution for each (series, step), in float64."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Rng, resolve_seed
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.checks import is_scalar, probabilities
from gputensor.models.inputs.observations import as_tensor

# A mixture draws from all its components.
_DRAW_COPIES = 64


class Formulas(NamedTuple):
    """A distribution's functions of checked tensors, for those that are built on it."""

    log_prob: Callable[[Tensor], Tensor]
    cdf: Callable[[Tensor], Tensor]
    tail: Callable[[Tensor], Tensor]
    quantile: Callable[[Tensor], Tensor]
    draw: Callable[[int, Rng], Tensor]


class Marginals(Distribution, ABC):
    """The forecast distribution of each series at each step on its own, as a torch distribution.

    A fit's `marginals` and `one_step` return it, with the batch shape [series, horizon]. The values
    given to its methods broadcast against that shape, and NaN gives NaN.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support: Any = constraints.nonnegative_integer
    _event_shape, _validate_args = torch.Size(), False

    @property
    def _like(self) -> Tensor:
        """Any float64 tensor of the batch shape, on the distributions' device."""
        return self.mean

    @property
    def _batch_shape(self) -> torch.Size:  # type: ignore[override]
        return self._like.shape

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The mean of each distribution, as [series, horizon]."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The variance of each distribution, as [series, horizon]."""

    @abstractmethod
    def _log_prob(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def _cdf(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def _draw(self, count: int, rng: Rng) -> Tensor:
        """[count, *batch shape]"""

    @property
    def _formulas(self) -> Formulas:
        return Formulas(self._log_prob, self._cdf, self._tail, self._quantile, self._draw)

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
        """Cantelli's bounds for a distribution of counts: cdf(low) < level ≤ cdf(high)."""
        mean, deviation, odds = self.mean, self.variance.sqrt(), (level / (1 - level)).sqrt()
        low = (mean - deviation / odds - 1).floor().nan_to_num(-1.0).clamp(-1, MAX_COUNT - 1)
        return low, (mean + deviation * odds).ceil().nan_to_num(MAX_COUNT).clamp(max=MAX_COUNT)

    def _quantile(self, level: Tensor) -> Tensor:
        """The quantile of a distribution of counts, from its cdf."""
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
        """The probability of a value up to and including this one."""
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
        """The least value whose cdf reaches a level. The levels broadcast against the marginals."""
        levels = as_tensor("value", value, self._like.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError("each level must lie in (0, 1)")
        return self._at(self._quantile, levels)

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Independent draws; a forecast's paths are joint. It uses no global state."""
        shape, like = torch.Size(sample_shape), self._like
        rng = Rng(resolve_seed(seed), like.device, backend="torch")
        values = like.new_empty(shape.numel(), *like.shape)
        for some in row_chunks(len(values), _DRAW_COPIES * like.numel(), like.device):
            values[some] = self._draw(some.stop - some.start, rng)
        return values.view(shape + like.shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Marginals":
        """Independent copies along new leading axes."""
        shape, own = torch.Size(batch_shape), self.batch_shape
        if shape[-len(own) :] != own:
            raise InputError(
                f"the shape {list(shape)} must end with the distributions' own, {list(own)}"
            )
        return self if shape == own else _Copies(self, shape[: -len(own)])


def pit_uniforms(shape: tuple[int, ...], seed: int | None, like: Tensor) -> Tensor:
    """For `pits_at`. They are drawn on the host, so that a seed gives the same on every device."""
    on_host = like.new_empty(shape, device="cpu")
    rng = Rng(resolve_seed(seed), on_host.device, backend="torch")
    return draws.uniform(on_host, rng).to(like.device)


def pits_at(predictive: Any, y: Tensor, uniforms: Tensor) -> Tensor:
    """The points so far between P(Y < y) and P(Y ≤ y). predictive: anything with a `cdf`."""
    below, upto = predictive.cdf(y.nextafter(y.new_tensor(-torch.inf))), predictive.cdf(y)
    return below + (upto - below) * uniforms


def unchecked(predictives: Marginals) -> Formulas:
    return predictives._formulas  # noqa: SLF001


def device_of(predictives: Marginals) -> torch.device:
    """It does not work out a mixture's mean, which may take a pass of its filters."""
    return predictives._like.device  # noqa: SLF001


@dataclass(frozen=True, eq=False)
class _Copies(Marginals):
    predictives: Marginals
    leading: torch.Size

    @property
    def support(self) -> Any:
        return self.predictives.support

    @property
    def mean(self) -> Tensor:
        return self.predictives.mean.expand(self.leading + self.predictives.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.predictives.variance.expand(self.leading + self.predictives.batch_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        return unchecked(self.predictives).log_prob(value)

    def _cdf(self, value: Tensor) -> Tensor:
        return unchecked(self.predictives).cdf(value)

    def _tail(self, value: Tensor) -> Tensor:
        return unchecked(self.predictives).tail(value)

    def _quantile(self, level: Tensor) -> Tensor:
        return torch.broadcast_tensors(unchecked(self.predictives).quantile(level), self.mean)[0]

    def _draw(self, count: int, rng: Rng) -> Tensor:
        drawn = unchecked(self.predictives).draw(count * self.leading.numel(), rng)
        return drawn.unflatten(0, (count, *self.leading))
