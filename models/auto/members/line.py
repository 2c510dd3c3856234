"""A member whose quantile function is a broken line of `kernels/auto/knots.py`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from gputensor.kernels.auto.knots import LEVELS, SCORES, count_at, score_above, score_at, tidied
from gputensor.kernels.auto.scale import SHIFT, compress
from gputensor.kernels.runtime.constants import constant

# Moments add up the counts below this, and take rounding as uniform noise above it.
_SUMMED = 24


def _beyond(scores: Tensor) -> Tensor:
    """P(Z > score). `ndtr` has no digits in its lower tail."""
    return (scores * 0.5**0.5).erfc_().mul_(0.5)


def _between(low: Tensor, high: Tensor) -> Tensor:
    """ln P(low < Z ≤ high), precise in both tails."""
    upper = low > 0
    near, far = log_ndtr((-low).where(upper, high)), log_ndtr((-high).where(upper, low))
    direct = near + (-(far - near).expm1()).log()
    # Between two close scores the difference has no digits left.
    narrow = (high - low).log() - ((low + high).square() / 4 + math.log(2 * math.pi)) / 2
    return narrow.where(high - low < 1e-6, direct)


class Line(NamedTuple):
    knots: Tensor  # [series, origin, lead, knot]

    def cdf(self, counts: Tensor) -> Tensor:
        return _beyond(-score_above(self.knots, counts))

    def above(self, counts: Tensor) -> Tensor:
        return _beyond(score_above(self.knots, counts))

    def log_prob(self, counts: Tensor) -> Tensor:
        return _between(score_above(self.knots, counts - 1), score_above(self.knots, counts))

    def quantile(self, levels: Tensor) -> Tensor:
        return count_at(self.knots, ndtri(levels).expand(*self.knots.shape[:-1], -1))

    def _partial_moments(self, highest: int) -> list[Tensor]:
        """P(count > n) for each n below _SUMMED; and E (SHIFT + count)ᵖ over the other counts."""
        knots, scores = self.knots, constant(SCORES, self.knots)
        counts = torch.arange(_SUMMED, dtype=knots.dtype, device=knots.device)
        slopes = knots.diff() / scores.diff()
        start = score_at(knots, compress(torch.full_like(knots[..., :1], _SUMMED)))
        edges = constant((-math.inf, *SCORES[1:-1], math.inf), knots).maximum(start)
        found = [self.above(counts.expand(*knots.shape[:-1], -1)), _beyond(start[..., 0])]
        for power in range(1, highest + 1):
            tilt = power * slopes
            low, high = edges[..., :-1] - tilt, edges[..., 1:] - tilt
            inside = _beyond(-high) - _beyond(-low)
            logs = power * (knots[..., :-1] - slopes * scores[:-1]) + tilt.square() / 2
            found.append(SHIFT**power * (inside * logs.clamp_(max=700).exp_()).sum(-1))
        return found

    def mean(self) -> Tensor:
        above, chance, first = self._partial_moments(1)
        return above.sum(-1) + first - (SHIFT + _SUMMED) * chance

    def variance(self) -> Tensor:
        above, chance, first, second = self._partial_moments(2)
        square = above @ constant(tuple(range(1, 2 * _SUMMED, 2)), above)
        square = square + second - 2 * SHIFT * first
        square = square + (SHIFT**2 - _SUMMED**2 + 1 / 12) * chance
        return (square - self.mean().square()).clamp(min=0)


def knots_of_samples(samples: Tensor) -> tuple[Tensor, Tensor]:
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
