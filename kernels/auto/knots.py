"""A count's distribution as a rising broken line, from a normal score to the filters' scale.

The count is the line's value at a random score, expanded, rounded and raised to zero. Its knots lie
at fixed scores, so that distributions are averaged knot by knot.
"""

from statistics import NormalDist

import torch
from torch import Tensor

from gputensor.kernels.auto.scale import compress, expand
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.runtime.constants import constant

LEVELS = (0.002, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995, 0.9995)
SCORES = tuple(map(NormalDist().inv_cdf, LEVELS))
MEDIAN = LEVELS.index(0.5)
# The steepest that the line goes on past its last knot, which keeps the mean in bounds.
_MAX_TAIL = 0.8
_MIN_RISE = 1e-9


def interpolate(at: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """Along the last axis, and level past its ends. The xs may repeat."""
    index = torch.searchsorted(xs.contiguous(), at.contiguous()).sub_(1).clamp_(0, xs.shape[-1] - 2)
    start, stop = xs[..., :-1].gather(-1, index), xs[..., 1:].gather(-1, index)
    shares = (at - start).div_(stop.sub_(start).clamp_(min=1e-300)).clamp_(0, 1)
    return ys[..., :-1].gather(-1, index).lerp_(ys[..., 1:].gather(-1, index), shares)


def _segments(knots: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The score and the value at which these segments start, and their slopes."""
    scores = constant(SCORES, knots)
    slopes = knots.diff() / scores.diff()
    return scores[index], knots.gather(-1, index), slopes.gather(-1, index)


def value_at(knots: Tensor, scores: Tensor) -> Tensor:
    """knots: [..., knot]. scores: [..., any number]."""
    index = torch.bucketize(scores.contiguous(), constant(SCORES[1:-1], knots))
    start, value, slope = _segments(knots, index)
    return value.addcmul_(slope, scores - start)


def score_at(knots: Tensor, values: Tensor) -> Tensor:
    """The inverse of `value_at`."""
    index = torch.searchsorted(knots[..., 1:-1].contiguous(), values.contiguous())
    start, value, slope = _segments(knots, index)
    return start + (values - value) / slope


def count_at(knots: Tensor, scores: Tensor) -> Tensor:
    return expand(value_at(knots, scores).clamp_(min=0)).round_().clamp_(max=MAX_COUNT)


def score_above(knots: Tensor, counts: Tensor) -> Tensor:
    """The score from which the count is greater."""
    scores = score_at(knots, compress(counts.clamp(min=0) + 0.5))
    return scores.masked_fill(counts < 0, -torch.inf)


def tidied(knots: Tensor) -> Tensor:
    """Strictly rising, and with a bounded tail."""
    knots = knots.cummax(-1).values + _MIN_RISE * constant(SCORES, knots)
    knots[..., -1].clamp_(max=knots[..., -2] + _MAX_TAIL * (SCORES[-1] - SCORES[-2]))
    return knots
