"""A weighted mixture of count distributions, worked out for a chunk of series at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.predictions.marginals import Marginals, unchecked


@dataclass(frozen=True, eq=False)
class Mix(Marginals):
    predictives: Sequence[Marginals]  # each [component, series, time]
    weights: Tensor  # [all their components, series, time or 1]

    def _each(self, function: Callable[[Marginals], Tensor]) -> Tensor:
        return torch.cat([function(predictive) for predictive in self.predictives], -3)

    @cached_property
    def mean(self) -> Tensor:
        return (self.weights * self._each(lambda predictive: predictive.mean)).sum(0)

    @property
    def variance(self) -> Tensor:
        squares = self._each(lambda part: part.variance + (part.mean - self.mean).square())
        return (self.weights * squares).sum(0)

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = self._each(lambda predictive: unchecked(predictive).log_prob(value[..., None, :, :]))
        return (self.weights.log() + logs).logsumexp(-3)

    def _cdf(self, value: Tensor) -> Tensor:
        cdfs = self._each(lambda predictive: unchecked(predictive).cdf(value[..., None, :, :]))
        return (self.weights * cdfs).sum(-3).clamp(max=1)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        each = self._each(lambda predictive: unchecked(predictive).draw(count, rng))
        chosen = draws.categoricals(self.weights.expand_as(each[0]).movedim(0, 2), count, rng)
        return each.gather(1, chosen.movedim(2, 0)[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class Blend(Marginals):
    """All candidates' marginals at once would not fit in memory, so each question filters anew."""

    mix: Callable[[slice], Mix]
    chunks: Sequence[slice]
    y: Tensor  # the steps that the distributions are of, [series, time]

    @property
    def _like(self) -> Tensor:
        return self.y

    def _join(self, function: Callable[[Mix, slice], Tensor]) -> Tensor:
        return torch.cat([function(self.mix(rows), rows) for rows in self.chunks], -2)

    @cached_property
    def mean(self) -> Tensor:
        return self._join(lambda mix, _: mix.mean)

    @property
    def variance(self) -> Tensor:
        return self._join(lambda mix, _: mix.variance)

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._join(lambda mix, rows: unchecked(mix).log_prob(value[..., rows, :]))

    def _cdf(self, value: Tensor) -> Tensor:
        return self._join(lambda mix, rows: unchecked(mix).cdf(value[..., rows, :]))

    def _quantile(self, level: Tensor) -> Tensor:
        levels = level.expand(*level.shape[:-2], *self.y.shape)
        return self._join(lambda mix, rows: unchecked(mix).quantile(levels[..., rows, :]))

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self._join(lambda mix, _: unchecked(mix).draw(count, rng))
