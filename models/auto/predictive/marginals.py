"""The default method's predictive distributions, and the paths that follow them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from gputensor.kernels.auto.filter.layout import SHIFT
from gputensor.kernels.auto.knots import LEVELS, SCORES, count_at, score_above, score_at, tidied
from gputensor.kernels.auto.paths.definition import Shared, auto_paths
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import compress
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.constants import constant
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.predictions.marginals import Marginals

# Moments add up the counts below this, and take rounding as uniform noise above it.
_SUMMED = 32
# The log probability of a correction that lowers a running total, which no marginal foresees.
_CORRECTION = -30.0


def _between(low: Tensor, high: Tensor) -> Tensor:
    """ln P(low < Z ≤ high), precise in both tails."""
    upper = low > 0
    near, far = log_ndtr((-low).where(upper, high)), log_ndtr((-high).where(upper, low))
    direct = near + (-(far - near).expm1()).log()
    # Between two close scores the difference has no digits left.
    narrow = (high - low).log() - ((low + high).square() / 4 + math.log(2 * math.pi)) / 2
    return narrow.where(high - low < 1e-6, direct)


def _moments(knots: Tensor) -> Tensor:
    """[2, ...]: the mean and the variance of the count."""
    counts = torch.arange(_SUMMED, dtype=knots.dtype, device=knots.device)
    above = ndtr(-score_above(knots, counts.expand(*knots.shape[:-1], -1)))
    scores = constant(SCORES, knots)
    slopes = knots.diff() / scores.diff()
    start = score_at(knots, compress(torch.full_like(knots[..., :1], _SUMMED)))
    edges = knots.new_tensor([-math.inf, *SCORES[1:-1], math.inf]).maximum(start)

    def partial(power: int) -> Tensor:
        """E (SHIFT + count)ᵖ over the counts above _SUMMED, segment by segment."""
        tilt = power * slopes
        inside = _between(edges[..., :-1] - tilt, edges[..., 1:] - tilt)
        logs = power * (knots[..., :-1] - slopes * scores[:-1]) + tilt.square() / 2 + inside
        return SHIFT**power * logs.exp().where(edges[..., 1:] > edges[..., :-1], 0).sum(-1)

    chance, first, second = map(partial, range(3))
    mean = above.sum(-1) + first - (SHIFT + _SUMMED) * chance
    square = above @ (2 * counts + 1) + second - 2 * SHIFT * first
    square = square + (SHIFT**2 - _SUMMED**2 + 1 / 12) * chance
    return torch.stack([mean, (square - mean.square()).clamp(min=0)])


def without_zeros(scores: Tensor, zero: Tensor) -> Tensor:
    """The scores within what is left when the chance `zero` is taken off the low end."""
    above = (ndtr(-scores) / (1 - zero)).clamp(max=1)
    return scores.where(zero == 0, -ndtri(above))


@dataclass(frozen=True, eq=False)
class KnotMarginals(Marginals):
    """The count is `floor` with the chance `zero`, and else `floor` plus that of the knots."""

    knots: Tensor  # [series, time, knot]
    zero: Tensor  # [series, time]
    floor: Tensor  # [series, time]: 0 but for a running total

    @property
    def _like(self) -> Tensor:
        return self.zero

    @cached_property
    def _own_moments(self) -> Tensor:
        chunks = row_chunks(len(self.zero), 8 * _SUMMED * self.zero.shape[1], self.zero.device)
        return torch.cat([_moments(self.knots[rows]) for rows in chunks], 1)

    @property
    def mean(self) -> Tensor:
        return self.floor + (1 - self.zero) * self._own_moments[0]

    @property
    def variance(self) -> Tensor:
        mean, variance = self._own_moments
        return (1 - self.zero) * (variance + self.zero * mean.square())

    def _score(self, value: Tensor) -> Tensor:
        counts = (value.floor() - self.floor).reshape(-1, *self.zero.shape)
        return score_above(self.knots, counts.movedim(0, -1)).movedim(-1, 0).reshape(value.shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = _between(self._score(value - 1), self._score(value)) + (-self.zero).log1p()
        logs = logs.logaddexp(self.zero.log()).where(value == self.floor, logs)
        logs = logs.masked_fill(value < self.floor, _CORRECTION)
        return logs.masked_fill((value < 0) | (value.frac() != 0), -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        cdf = self.zero + (1 - self.zero) * log_ndtr(self._score(value)).exp()
        return cdf * (value >= self.floor)

    def _tail(self, value: Tensor) -> Tensor:
        below = value.ceil() - 1
        above = (1 - self.zero) * log_ndtr(-self._score(below)).exp()
        return self._cdf(value).minimum(above.masked_fill(below < self.floor, 1))

    def _at_scores(self, scores: Tensor) -> Tensor:
        scores = without_zeros(scores, self.zero)
        flat = scores.reshape(-1, *self.zero.shape).movedim(0, -1)
        return self.floor + count_at(self.knots, flat).movedim(-1, 0).reshape(scores.shape)

    def _quantile(self, level: Tensor) -> Tensor:
        return self._at_scores(ndtri(level))

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return self._at_scores(draws.normal(self.zero.expand(count, -1, -1), rng))


# The distribution of a running total is that of so many paths.
TOTAL_SAMPLES = 4000


class Prediction(NamedTuple):
    """Of some series. A running total's distributions are those of its increments."""

    predictives: KnotMarginals  # [series, lead]
    response: Response  # [series]
    loadings: Tensor  # [level, series, lead]


def draw_counts(prediction: Prediction, shocks: Tensor, groups: Tensor, rng: Rng) -> Tensor:
    """[series, lead, sample]. shocks: [group, lead, sample]. groups: [series, level]."""
    predictives, shared = prediction.predictives, Shared(shocks, groups, prediction.loadings)
    in_run = predictives.zero.any(1)
    paths = auto_paths(prediction.response, shared, predictives.knots, ~in_run, rng)
    (rows,) = in_run.nonzero(as_tuple=True)
    paths[rows] = count_at(
        predictives.knots[rows], without_zeros(paths[rows], predictives.zero[rows, :, None])
    )
    return paths


def marginals_of_samples(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The knots of the positive ones of whole numbers [..., sample], and the chance of zero."""
    # One more sample of 1 gives every distribution a positive part.
    ordered = torch.cat([samples, torch.ones_like(samples[..., :1])], -1).sort(-1).values
    zeros, count = (ordered == 0).sum(-1, keepdim=True, dtype=ordered.dtype), ordered.shape[-1]
    ranks = zeros + constant(LEVELS, ordered) * (count - zeros)
    values = ordered.gather(-1, ranks.long())
    first, last = (torch.searchsorted(ordered, values, right=side) for side in (False, True))
    # Equal samples are spread over the values that round to them.
    spread = values - 0.5 + (ranks - first) / (last - first)
    return tidied(compress(spread)), zeros[..., 0] / count
