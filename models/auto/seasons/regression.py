"""The regressors' effects on the logarithm of the count, shrunk toward the panel's.

Each is a parabola over the regressor's past range. Beyond that, its linear part goes on for one
more range, as far as the data bear it out, and then the effect stays as it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.residuals import Counts, Residuals
from gputensor.kernels.auto.cycle.smoothing import high_passed
from gputensor.kernels.auto.scale import SHIFT, TINY, compress, weighted_mean
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.seasons.pooling import Pool

_NEWTON_STEPS = 2
# The linear term, and the curved one.
TERMS = 2
# The variance that an effect gains at one range beyond the past values.
_BEYOND = 0.1
# Beyond them, a slope keeps the share t² / (t² + this), where t is its size in standard errors.
_DOUBT = 4.0
# A value that is so many widths outside the bulk of the others is a slip, and not in the range.
_BULK, _SLIP = (0.02, 0.98), 5.0
# The bounds of the correlation of neighbouring residuals. The level has taken some of it.
_ALIKE = 0.1, 0.5


class Regression(NamedTuple):
    low: Tensor  # [series, regressor]: the range of its past values
    high: Tensor
    scales: Tensor  # likewise, one over its width
    centres: Tensor  # [series, regressor, term]: the terms' past means
    coefficients: Tensor  # likewise
    variances: Tensor  # of those

    def beyond(self, regressors: Tensor) -> Tensor:
        """In ranges. regressors: [series or 1, regressor, time]."""
        inside = regressors.clamp(self.low[..., None], self.high[..., None])
        return ((regressors - inside) * self.scales[..., None]).clamp(-1, 1)

    def terms(self, regressors: Tensor) -> Tensor:
        """[series, regressor, term, time]"""
        inside = regressors.clamp(self.low[..., None], self.high[..., None])
        position = (inside - (self.low + self.high)[..., None] / 2) * self.scales[..., None]
        evidence, variance = self.coefficients[..., :1].square(), self.variances[..., :1]
        beyond = self.beyond(regressors) * evidence / (evidence + _DOUBT * variance + TINY)
        terms = torch.stack([position + beyond, position.square() / 2], 2)
        return terms - self.centres[..., None]

    def effects(self, regressors: Tensor) -> Tensor:
        """[series, time]"""
        return (self.terms(regressors) * self.coefficients[..., None]).sum((1, 2))

    def effect_variances(self, regressors: Tensor) -> Tensor:
        within = (self.terms(regressors).square() * self.variances[..., None]).sum((1, 2))
        return within + _BEYOND * self.beyond(regressors).square().sum(1)


def _slips(regressors: Tensor, missing: Tensor) -> Tensor:
    ranks = ((~missing).sum(2, True) - 1).clamp(min=0) * regressors.new_tensor(_BULK)
    ordered = regressors.masked_fill(missing, torch.inf).sort(2).values
    low, high = ordered.gather(2, ranks.round().long()).split(1, 2)
    return ((regressors - regressors.clamp(low, high)).abs() > _SLIP * (high - low)) & (high > low)


def without_effects(regressors: Tensor, seen: Tensor, pool: Pool) -> Regression:
    """A regressor that has not varied in a series takes the width that it has in the others."""
    regressors, missing = torch.broadcast_tensors(regressors, seen[:, None] == 0)
    missing = missing | _slips(regressors, missing)
    high = regressors.masked_fill(missing, -torch.inf).amax(2)
    low = regressors.masked_fill(missing, torch.inf).amin(2)
    widths, started = pool.or_typical("ranges", (high - low).clamp(min=0)), high >= low
    scales = (1 / widths).where(started & (widths > TINY), 0)
    zeros = scales.new_zeros(*scales.shape, TERMS)
    blank = Regression(low.where(started, 0), high.where(started, 0), scales, zeros, zeros, zeros)
    centres = weighted_mean(blank.terms(regressors), seen[:, None, None])
    return blank._replace(centres=centres[..., 0])


def _surprises(regressors: Tensor, seen: Tensor, span: int, routine: int) -> tuple[Tensor, Tensor]:
    """Without the part that the seasons have taken; and without the level's part too."""
    series, count, steps = regressors.shape
    weights = seen.repeat_interleave(count, 0)
    left = high_passed(regressors.flatten(0, 1), weights, span)
    seasonal = torch.zeros_like(left[:, :1])
    if routine > 1 and steps >= 2 * routine:
        phases = torch.arange(steps, device=seen.device) % routine
        sums, both = left.new_zeros(2, len(left), routine), torch.stack([left * weights, weights])
        total, weight = repeatable.index_add_(sums, 2, phases, both)
        seasonal = (total / (weight + TINY))[:, phases]
    seasonal, left = (one.unflatten(0, (series, count)) for one in (seasonal, left))
    return regressors - seasonal, left - seasonal


def _noise(counts: Counts, left: Residuals) -> Tensor:
    """[series, 1]: the residuals' variance, and more as far as neighbours are alike."""
    errors, weights = left.weights.sqrt() * left.relative, counts.seen * counts.recency
    variance = weighted_mean(errors.square(), weights) + 1e-9
    alike = weighted_mean(errors[:, 1:] * errors[:, :-1], weights[:, 1:]) / variance
    alike = alike.clamp(*_ALIKE)
    return variance * (1 + alike) / (1 - alike)


def regress(
    counts: Counts,
    effects: Tensor,
    regressors: Tensor,
    start: Regression,
    spans: tuple[int, int],
    pool: Pool,
    round_: int,
) -> Regression:
    """A better regression. effects: all, with those of `start`.

    spans: the steps over which the level is averaged, and the routine period.
    """
    applied, design = _surprises(start.terms(regressors).flatten(1, 2), counts.seen, *spans)
    coefficients = first = start.coefficients.flatten(1)[..., None]
    for step in range(_NEWTON_STEPS):
        added = (applied * (coefficients - first)).sum(1).clamp(-9, 9)
        left = counts.residuals((effects + added).exp(), spans[0])
        if round_ == 0:  # far from the solution, a step on the ratios would overshoot
            errors = (compress(counts.y) - compress(left.expected)) * (SHIFT + left.expected)
            left = left._replace(relative=errors / (left.expected + 1e-3))
        weighted = design * (left.weights * counts.recency / _noise(counts, left))[:, None]
        precisions = weighted @ design.mT
        scores = weighted @ left.relative[..., None] + precisions @ coefficients
        coefficients, variances = pool.shrink_jointly((round_, step), precisions, scores)
    shape = start.coefficients.shape
    return start._replace(coefficients=coefficients.view(shape), variances=variances.reshape(shape))
