"""Joint paths with given distributions at each step: a Gaussian copula over steps and series.

A path's scores are the errors that the filters would make, standardised. Part of each is a shock
that the series shares with its group, or with the whole panel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.knots import count_at
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Shared(NamedTuple):
    scores: Array  # [group, lead, sample]
    groups: Array  # [series, level]
    loadings: Array  # [level, series, lead]


@operation(writes=["paths"])
def _fused_auto_paths(
    response: Response,
    scales: Tensor,
    shared: Shared,
    knots: Tensor,
    counted: Tensor,
    key: Key,
    paths: Tensor,
) -> None:
    """scales: [series, lead], of each one's own errors."""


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


def auto_paths(
    response: Response, shared: Shared, knots: Tensor, counted: Tensor, rng: Rng
) -> Tensor:
    """[series, lead, sample]: counts for the series that are `counted`, and else their scores.

    knots: [series, lead, knot].
    """
    own = (1 - shared.loadings.square().sum(0)).sqrt()
    paths = knots.new_empty(*own.shape, shared.scores.shape[2])
    if rng.fuses(_fused_auto_paths):
        scales = own * response.growth(own.shape[1]).rsqrt()
        _fused_auto_paths(response, scales, shared, knots, counted, rng.next_key(), paths)
        return paths

    scores = error_scores(response, paths, rng).mul_(own[..., None])
    for loadings, groups in zip(shared.loadings, shared.groups.T, strict=True):
        scores.addcmul_(loadings[..., None], shared.scores[groups])
    return count_at(knots, scores).where(counted[:, None, None], scores)
