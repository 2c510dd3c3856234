"""The regressors' effects: linear in the logarithm of the count, and shrunk toward the panel's."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.residuals import Counts, Residuals
from gputensor.kernels.auto.cycle.smoothing import high_passed
from gputensor.kernels.auto.scale import TINY, weighted_mean
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.seasons.pooling import Pool

_NEWTON_STEPS = 2
# The bounds of the correlation of neighbouring residuals. The level has taken some of it.
_ALIKE = 0.1, 0.5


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


def _surprises(regressors: Tensor, seen: Tensor, span: int, routine: int) -> tuple[Tensor, Tensor]:
    """Without the part that the seasons have taken; and without the level's part too."""
    series, count, steps = regressors.shape
    weights = seen.repeat_interleave(count, 0)
    left = high_passed(regressors.flatten(0, 1), weights, span)
    seasonal = torch.zeros_like(left[:, :1])
    if routine > 1 and steps >= 2 * routine:
        phases = torch.arange(steps, device=seen.device) % routine
        sums = left.new_zeros(2, len(left), routine)
        total, weight = repeatable.index_add_(
            sums, 2, phases, torch.stack([left * weights, weights])
        )
        seasonal = (total / (weight + TINY))[:, phases]
    seasonal, left = (one.unflatten(0, (series, count)) for one in (seasonal, left))
    return regressors - seasonal, left - seasonal


def _noise(counts: Counts, left: Residuals) -> Tensor:
    """[series, 1]: the residuals' variance, and more as far as neighbours are alike."""
    errors, weights = left.weights.sqrt() * left.relative, counts.seen * counts.recency
    variance = weighted_mean(errors.square(), weights) + 1e-9
    alike = (weighted_mean(errors[:, 1:] * errors[:, :-1], weights[:, 1:]) / variance).clamp(
        *_ALIKE
    )
    return variance * (1 + alike) / (1 - alike)


def regress(
    counts: Counts,
    effects: Tensor,
    regressors: Tensor,
    start: Regression,
    spans: tuple[int, int],
    pool: Pool,
    key: object,
) -> tuple[Regression, Tensor]:
    """A better regression, and its coefficients' variances. effects: all, with those of `start`.

    spans: the steps over which the level is averaged, and the routine period.
    """
    applied, design = _surprises(start.standardised(regressors), counts.seen, *spans)
    coefficients = first = start.coefficients[..., None]
    for step in range(_NEWTON_STEPS):
        added = (applied * (coefficients - first)).sum(1).clamp(-9, 9)
        left = counts.residuals(effects + added, spans[0])
        weighted = design * (left.weights * counts.recency / _noise(counts, left))[:, None]
        precisions = weighted @ design.mT
        scores = weighted @ left.relative[..., None] + precisions @ coefficients
        coefficients, variances = pool.shrink_jointly((key, step), precisions, scores)
    return start._replace(coefficients=coefficients[..., 0]), variances
