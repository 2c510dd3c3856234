"""Joint paths with given laws at each step: a Gaussian copula over steps and series.

A path's scores are the errors that the filters would make, standardised. Part of each is a shock
that the series shares with its group, or with the whole panel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.auto.laws.knots import LEVELS, count_at, tidied
from gputensor.models.auto.laws.law import KnotLaws, without_zeros
from gputensor.models.auto.response import Response
from gputensor.models.auto.scale import compress

# The law of a running total is that of so many paths.
TOTAL_SAMPLES = 4000


class Prediction(NamedTuple):
    """Of some series. A running total's laws are those of its increments."""

    laws: KnotLaws  # [series, lead]
    response: Response  # [series]
    loadings: Tensor  # [level, series, lead]


def error_scores(response: Response, like: Tensor, rng: Rng) -> Tensor:
    """Standard normal scores [row, lead, sample], as `like`. response: [row], or [] for all."""
    scores = draws.normal(like, rng)
    to_level, to_slope, to_transient, damping, persistence = (one[..., None] for one in response)
    level, slope, transient = (torch.zeros_like(scores[:, 0]) for _ in range(3))
    for lead in range(scores.shape[1]):
        surprise = scores[:, lead].clone()
        scores[:, lead].add_(level).add_(transient)
        slope.addcmul_(surprise, to_slope).mul_(damping)
        level.addcmul_(surprise, to_level).add_(slope)
        transient.addcmul_(surprise, to_transient).mul_(persistence)
    return scores.mul_(response.growth(scores.shape[1]).rsqrt()[..., None])


def draw_counts(prediction: Prediction, shocks: list[Tensor], samples: int, rng: Rng) -> Tensor:
    """[series, lead, sample]. shocks: for each level, the scores of each series' group."""
    laws, loadings = prediction.laws, prediction.loadings[..., None]
    scores = error_scores(prediction.response, laws.zero[..., None].expand(-1, -1, samples), rng)
    scores *= (1 - loadings.square().sum(0)).sqrt()
    for loading, shock in zip(loadings, shocks, strict=True):
        scores.addcmul_(loading, shock)
    (rows,) = laws.zero.any(1).nonzero(as_tuple=True)
    scores[rows] = without_zeros(scores[rows], laws.zero[rows, :, None])
    return count_at(laws.knots, scores)


def law_of_samples(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The knots of the positive ones of whole numbers [..., sample], and the chance of zero."""
    # One more sample of 1 gives every law a positive part.
    ordered = torch.cat([samples, torch.ones_like(samples[..., :1])], -1).sort(-1).values
    zeros, count = (ordered == 0).sum(-1, keepdim=True, dtype=ordered.dtype), ordered.shape[-1]
    ranks = zeros + ordered.new_tensor(LEVELS) * (count - zeros)
    values = ordered.gather(-1, ranks.long())
    first, last = (torch.searchsorted(ordered, values, right=side) for side in (False, True))
    # Equal samples are spread over the values that round to them.
    spread = values - 0.5 + (ranks - first) / (last - first)
    return tidied(compress(spread)), zeros[..., 0] / count
