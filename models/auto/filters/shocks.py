"""The errors that series share, with the whole panel and within groups.

A fit keeps some past errors, so that the shocks of any grouping can be found when totals are asked.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import TINY, derivative
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.filters.weights import lateness

# Shared shocks explain at most this much of a series' variance.
_MAX_SHARED = 0.95
# How far a group's variance may be from the usual one of its level, as a share of that.
_BETWEEN_GROUPS = 1.0
_SWEEPS = 30
_PERSISTENCES = (0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9, 0.94, 0.97, 1)


class Shocks(NamedTuple):
    variances: Tensor  # [level, group, 2]: at the first lead and the last
    persistences: Tensor  # [level]: the share of a shock that the next step keeps


def lasting(persistences: Tensor) -> Response:
    zeros = torch.zeros_like(persistences)
    return Response(zeros, zeros, zeros + 1, zeros, persistences)


def _exposure(ahead: Outlook, excess: Tensor) -> Tensor:
    """A shock moves all counts by a similar share, and somewhat more those that are unsteady."""
    rising = derivative(ahead.centre)
    return rising * (excess / (rising + TINY)) ** 0.25


def loadings(variances: Tensor, ahead: Outlook, excess: Tensor, late: Tensor) -> Tensor:
    """[level, series, origin, lead]: the correlation of each error with the level's shock.

    variances: [series, level, 2], at the first lead and the last. late: the `lateness`.
    """
    first, last = variances.permute(2, 1, 0)[..., None, None]
    shares = first.lerp(last, late) * _exposure(ahead, excess).square()
    shares = shares / (ahead.poisson + excess + TINY)
    return (shares * (_MAX_SHARED / (shares.sum(0) + TINY)).clamp(max=1)).sqrt()


def _mean_correlations(horizon: int, like: Tensor) -> Tensor:
    """[persistence]: of a shock's steps within a half of the horizon."""
    leads = torch.arange(horizon, device=like.device)
    apart, keeping = leads[:, None] - leads, like.new_tensor(_PERSISTENCES)[:, None, None]
    moves = keeping ** apart.clamp(min=0) * (apart >= 0)
    moves = moves / moves.norm(dim=2, keepdim=True)
    return moves.unflatten(1, (2, -1)).mean(2).square().sum(2).mean(1)


class _Pairs(NamedTuple):
    """Sums of the products of different series' values, in three kinds.

    Those are steps weighed for the first lead, and for the last; and sums over half horizons.
    """

    values: Tensor  # [series, cell]
    weights: Tensor  # [cell, kind]

    @classmethod
    def of(cls, values: Tensor, by_origin: Tensor) -> "_Pairs":
        """values: [series, origin, lead]."""
        horizon, values = values.shape[2], values.double()
        late = lateness(torch.arange(horizon, device=values.device), horizon)
        ends = torch.stack([(1 - late).square(), late.square()], 1)
        cells = torch.cat([values, values.unflatten(2, (2, -1)).sum(3)], 2)
        weights = by_origin[:, None, None] * torch.block_diag(ends, ends.new_ones(2, 1))
        return cls(cells.flatten(1), weights.flatten(0, 1))

    def squares(self, owners: Tensor, groups: int) -> Tensor:
        """[group, kind]: of each series with itself."""
        own = self.values.square() @ self.weights
        return repeatable.index_add_(own.new_zeros(groups, own.shape[1]), 0, owners, own)

    def within(self, owners: Tensor, others: Tensor, groups: int) -> Tensor:
        """[group, kind]: of the series of each group that are also together in the other one."""
        both, cells = (owners * groups + others).unique(return_inverse=True)
        sums = self.values.new_zeros(len(both), self.values.shape[1])
        products = repeatable.index_add_(sums, 0, cells, self.values).square() @ self.weights
        return repeatable.index_add_(-self.squares(owners, groups), 0, both // groups, products)


def _least_squares(gram: Tensor, target: Tensor, least: Tensor) -> Tensor:
    """[level, kind], not negative, by sweeps over the levels. gram: [level, level, kind]."""
    solution = torch.zeros_like(target)
    for level in [*range(len(target))] * (_SWEEPS if len(target) > 1 else 1):
        step = (target[level] - (gram[level] * solution).sum(0)) / gram[level, level]
        solution[level] = (solution[level] + step.where(gram[level, level] > least, 0)).clamp(min=0)
    return solution


class Errors(NamedTuple):
    """Of past forecasts of the panel's sample. Each is weighed as it is in a total."""

    errors: Tensor  # [series, origin, lead], in float32
    exposures: Tensor
    weights: Tensor  # [origin]

    @classmethod
    def none(cls, series: int, origins: int, horizon: int, device: torch.device) -> "Errors":
        zeros = torch.zeros(series, origins, horizon, dtype=torch.float32, device=device)
        return cls(zeros, zeros.clone(), zeros.new_zeros(origins).double())

    @classmethod
    def of(cls, ahead: Outlook, excess: Tensor, rolling: RollingForecasts) -> "Errors":
        limit = 4 * (ahead.poisson + excess).sqrt()
        errors = (rolling.values - ahead.centre).clamp(-limit, limit)
        sizes = (ahead.centre - ahead.centre.max()).exp() * (rolling.weights > 0) * rolling.ordinary
        exposures = _exposure(ahead, excess) * sizes
        return cls((errors * sizes).float(), exposures.float(), rolling.steps.amax((0, 2)))

    def shocks(self, memberships: Tensor, groups: int) -> Shocks:
        """memberships: [series, level] of the sample.

        Two errors have in common the variances of the groups that they share. Least squares on
        their products gives each level's usual variance, toward which a group's own is shrunk.
        """
        levels, horizon = memberships.T, self.errors.shape[2]
        errors, exposures = (_Pairs.of(one, self.weights) for one in (self.errors, self.exposures))
        found = torch.stack([errors.within(one, one, groups) for one in levels])
        # [level, other level, group, kind]: what a variance of 1 at the other level would give.
        overlaps = torch.stack([exposures.within(*two, groups) for two in product(levels, levels)])
        overlaps = overlaps.unflatten(0, (len(levels), -1))
        least = 1e-9 * (exposures.values.square() @ exposures.weights).sum(0) + 1e-300
        usual = _least_squares(overlaps.sum(2), found.sum(1), least)

        own = overlaps.diagonal().movedim(-1, 0)
        apart = (found - (overlaps * usual[:, None]).sum(1)) / own.maximum(least)
        alone = torch.stack([errors.squares(one, groups) for one in levels]) / own.maximum(least)
        stretches = 2 * self.weights.sum().square() / (self.weights.square().sum() + TINY)
        noise = 2 * (usual.sum(0) + alone).square() / (stretches + TINY)
        prior = (_BETWEEN_GROUPS * usual[:, None]).square()
        each = usual[:, None] + apart * (own > least) * prior / (prior + noise + 1e-300)

        late = lateness(torch.arange(horizon, device=usual.device), horizon)
        steps = usual[:, :1].lerp(usual[:, 1:2], late).mean(1, keepdim=True)
        misses = (usual[:, 2:] / (steps + TINY) - _mean_correlations(horizon, usual)).abs()
        return Shocks(each[..., :2].clamp(min=0), usual.new_tensor(_PERSISTENCES)[misses.argmin(1)])
