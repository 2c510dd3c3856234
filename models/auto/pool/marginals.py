"""The pooled predictive distributions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.auto.members.line import knots_of_samples
from gputensor.models.auto.members.member import Member
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.predictions.marginals import Marginals

# The log probability of a correction that lowers a running total, which no marginal foresees.
_CORRECTION = -30.0
# The numbers that working out one distribution holds at once, in its largest arrays.
PER_MARGINAL = 256
# The distribution of a running total is that of so many paths.
TOTAL_SAMPLES = 4000


def _joined(parts: Sequence[Any]) -> Any:
    """Like tuples of tensors, joined along the series."""
    if isinstance(parts[0], Tensor):
        return torch.cat(tuple(parts))
    return tuple.__new__(type(parts[0]), map(_joined, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class PoolMarginals(Marginals):
    """The count is `floor` with the chance `zero`, and else `floor` plus that of a member.

    Tensors are [series, origin, lead]. There is one origin or one lead, and the other is the time.
    """

    members: tuple[Member, ...]  # the first is a `Line`
    weights: Tensor  # [..., member]
    zero: Tensor
    floor: Tensor  # 0 but for a running total

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.members, self.weights, self.zero, self.floor

    @classmethod
    def joined(cls, parts: Sequence["PoolMarginals"]) -> "PoolMarginals":
        return cls(*_joined([(one.members, one.weights, one.zero, one.floor) for one in parts]))

    def of_rows(self, rows: slice | Tensor) -> "PoolMarginals":
        return PoolMarginals(*map_tensors(lambda one: one[rows], self._fields))

    def with_sums(self, totals: Tensor, paths: Tensor) -> "PoolMarginals":
        """Past the first lead, running totals follow their paths [total, lead, sample]."""
        (knots,) = map_tensors(torch.clone, self.members[0])
        weights, zero = self.weights.clone(), self.zero.clone()
        knots[totals, 0, 1:], zero[totals, 0, 1:] = knots_of_samples(paths[:, 1:])
        weights[totals, 0, 1:, 0], weights[totals, 0, 1:, 1:] = 1, 0
        members = type(self.members[0])(knots), *self.members[1:]  # type: ignore[call-arg]
        return replace(self, members=members, weights=weights, zero=zero)

    @property
    def _like(self) -> Tensor:
        return self.zero.flatten(1)

    def _each(self, moment: Callable[[Member], Tensor]) -> Tensor:
        """[series, origin, lead, member]"""
        series, steps = self._like.shape
        chunks = row_chunks(series, 4 * PER_MARGINAL * steps, self.zero.device)
        parts = (self.of_rows(rows).members for rows in chunks)
        return torch.cat([torch.stack([moment(one) for one in part], -1) for part in parts])

    @cached_property
    def _means(self) -> Tensor:
        return self._each(lambda member: member.mean())

    @property
    def mean(self) -> Tensor:
        return (self.floor + (1 - self.zero) * (self.weights * self._means).sum(-1)).flatten(1)

    @cached_property
    def variance(self) -> Tensor:
        mean = (self.weights * self._means).sum(-1)
        apart = (self._means - mean[..., None]).square()
        within = (self.weights * (self._each(lambda member: member.variance()) + apart)).sum(-1)
        return ((1 - self.zero) * (within + self.zero * mean.square())).flatten(1)

    def _in_cells(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Apply a function of [series, origin, lead, value] to [..., series, time]."""
        values = torch.broadcast_tensors(values, self._like)[0]
        found = function(values.reshape(-1, *self.zero.shape).movedim(0, -1).contiguous())
        return found.movedim(-1, 0).reshape(values.shape)

    def _mixed(self, chance: Callable[[Member], Tensor]) -> Tensor:
        weights = (self.weights * (1 - self.zero[..., None])).split(1, -1)
        first, *others = (
            one * chance(member) for one, member in zip(weights, self.members, strict=True)
        )
        return sum(others, first)

    def _up_to(self, counts: Tensor) -> Tensor:
        cdf = self.zero[..., None] * (counts >= 0) + self._mixed(lambda member: member.cdf(counts))
        return cdf.clamp_(max=1)

    def _above_floor(self, value: Tensor) -> Tensor:
        return value - self.floor.flatten(1)

    def _log_prob(self, value: Tensor) -> Tensor:
        def of_counts(counts: Tensor) -> Tensor:
            logs = torch.stack([one.log_prob(counts.clamp(min=0)) for one in self.members], -1)
            logs = (logs + self.weights[..., None, :].log()).logsumexp(-1)
            zero = self.zero[..., None]
            logs = (logs + (-zero).log1p()).logaddexp((zero * (counts == 0)).log())
            return logs.masked_fill(counts < 0, _CORRECTION)

        logs = self._in_cells(of_counts, self._above_floor(value.floor()))
        return logs.masked_fill((value < 0) | (value.frac() != 0), -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        return self._in_cells(self._up_to, self._above_floor(value.floor()))

    def _tail(self, value: Tensor) -> Tensor:
        def above(counts: Tensor) -> Tensor:
            return self._mixed(lambda member: member.above(counts)).masked_fill(counts < 0, 1)

        return self._cdf(value).minimum(self._in_cells(above, self._above_floor(value.ceil() - 1)))

    def _bisected(self, levels: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Given cdf(low) < level ≤ cdf(high). Series that are done soon drop out."""
        while len(rows := (high - low > 1).flatten(1).any(1).nonzero()[:, 0]):
            if 2 * len(rows) <= len(high):
                high[rows] = self.of_rows(rows)._bisected(levels[rows], low[rows], high[rows])  # noqa: SLF001
                break
            middle = (low + (high - low) / 2).ceil()
            reached = self._up_to(middle) >= levels
            low, high = low.where(reached | (middle == high), middle), middle.where(reached, high)
        return high

    def _quantile(self, level: Tensor) -> Tensor:
        def of_levels(levels: Tensor) -> Tensor:
            """A mixture's lies between its members'."""
            zero = self.zero[..., None]
            within = ((levels - zero) / (1 - zero)).clamp(1e-300, 1 - 1e-16)
            each = torch.stack([member.quantile(within) for member in self.members])
            each *= levels > zero
            return self._bisected(levels, each.amin(0) - 1, each.amax(0))

        return self.floor.flatten(1) + self._in_cells(of_levels, level)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self._quantile(draws.uniform(self._like.expand(count, -1, -1), rng))
