"""The regressors' effects: linear in the logarithm of the count, and shrunk toward the panel's."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.auto.scale import TINY, weighted_mean
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.residuals import Counts
from gputensor.models.auto.seasons.smoothing import high_passed

_NEWTON_STEPS = 2
# Neighbouring residuals are alike, so they count as half as many.
_LIKENESS = 2.0


class Regression(NamedTuple):
    """Each is [series, regressor]."""

    centres: Tensor
    scales: Tensor  # one over the range
    coefficients: Tensor  # of the standardised regressors

    def standardised(self, regressors: Tensor) -> Tensor:
        """[series or 1, regressor, time] to [series, regressor, time]"""
        return (regressors - self.centres[..., None]) * self.scales[..., None]

    def effects(self, regressors: Tensor) -> Tensor:
        return (self.standardised(regressors) * self.coefficients[..., None]).sum(1)


def without_effects(regressors: Tensor, seen: Tensor, pool: Pool) -> Regression:
    """A regressor that has not varied in a series takes the range that it has in the others."""
    regressors, missing = torch.broadcast_tensors(regressors, seen[:, None] == 0)
    highest = regressors.masked_fill(missing, -torch.inf).amax(2)
    lowest = regressors.masked_fill(missing, torch.inf).amin(2)
    ranges = pool.or_typical("ranges", (highest - lowest).clamp(min=0))
    started = highest >= lowest
    scales = (1 / ranges).where(started & (ranges > TINY), 0)
    centres = weighted_mean(regressors, seen[:, None])[..., 0]
    return Regression(centres, scales, torch.zeros_like(scales))


def _surprises(regressors: Tensor, seen: Tensor, span: int, routine: int) -> Tensor:
    """Without the parts that the level and the seasons have already taken."""
    series, count, steps = regressors.shape
    weights = seen.repeat_interleave(count, 0)
    left = high_passed(regressors.flatten(0, 1), weights, span)
    if routine > 1 and steps >= 2 * routine:
        phases = torch.arange(steps, device=seen.device) % routine
        sums = left.new_zeros(2, len(left), routine)
        total, weight = sums.index_add_(2, phases, torch.stack([left * weights, weights]))
        left = left - (total / (weight + TINY))[:, phases]
    return left.unflatten(0, (series, count))


def regress(
    counts: Counts,
    seasons: Tensor,
    regressors: Tensor,
    blank: Regression,
    spans: tuple[int, int],
    pool: Pool,
) -> tuple[Regression, Tensor]:
    """The regression, and what it adds to `seasons`, which were learnt without it.

    spans: the steps over which the level is averaged, and the routine period.
    """
    design = _surprises(blank.standardised(regressors), counts.seen, *spans)
    coefficients = blank.coefficients[..., None]
    for step in range(_NEWTON_STEPS):
        left = counts.residuals(seasons + (design * coefficients).sum(1).clamp(-9, 9), spans[0])
        noise = weighted_mean(left.weights * left.relative.square(), counts.seen * counts.recency)
        weighted = design * (left.weights * counts.recency / (_LIKENESS * noise + 1e-9))[:, None]
        precisions = weighted @ design.mT
        scores = weighted @ left.relative[..., None] + precisions @ coefficients
        coefficients = pool.shrink_jointly(("regression", step), precisions, scores)
    added = (design * coefficients).sum(1).clamp(-9, 9)
    return blank._replace(coefficients=coefficients[..., 0]), added
