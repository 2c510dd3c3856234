"""Joint paths of a pool of distributions: a Gaussian copula over steps and series.

A path's scores are the errors that the filters would make, standardised. Part of each is a shock
that the series shares with its group, or with the whole panel. One uniform draw chooses the path's
member at every lead, and that member's quantile function turns the scores into counts.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from gputensor.kernels.auto.knots import count_at, interpolate
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Shared(NamedTuple):
    scores: Array  # [group, lead, sample]
    groups: Array  # [series, level]
    loadings: Array  # [level, series, lead]


class Quantiles(NamedTuple):
    """The members' quantile functions: first the broken lines of `knots.py`, then histograms."""

    passed: Array  # [series, lead, member]: the summed weights. Beyond them the count is zero
    knots: Array  # [series, lead, line, knot]
    levels: Array  # [series, lead, histogram, edge]. Below the first, the count is zero
    edges: Array  # likewise, in packs
    packs: Array  # [series]


class Renewal(NamedTuple):
    """The last histogram is that of an order's size, and these say when there is one."""

    hazards: Array  # [series, steps since the last order]; the last holds for all later ones
    boosts: Array  # [series, lead]: factors on the hazard
    waited: Array  # [series]: the steps so far


@operation(writes=["paths"])
def _fused_auto_paths(
    response: Response,
    scales: Tensor,
    shared: Shared,
    quantiles: Quantiles,
    renewal: Renewal,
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


def _orders(renewal: Renewal, like: Tensor, rng: Rng) -> Tensor:
    orders, waited = draws.uniform(like, rng), renewal.waited[:, None].expand_as(like[:, 0])
    for lead in range(like.shape[1]):
        chances = renewal.hazards.gather(1, waited) * renewal.boosts[:, lead, None]
        ordered = orders[:, lead] < chances
        orders[:, lead] = ordered
        waited = (waited + 1).clamp(max=renewal.hazards.shape[1] - 1).masked_fill(ordered, 0)
    return orders


def auto_paths(
    response: Response, shared: Shared, quantiles: Quantiles, renewal: Renewal, rng: Rng
) -> Tensor:
    """[series, lead, sample] counts."""
    own = (1 - shared.loadings.square().sum(0)).sqrt()
    paths = own.new_empty(*own.shape, shared.scores.shape[2])
    if rng.fuses(_fused_auto_paths):
        scales = own * response.growth(own.shape[1]).rsqrt()
        _fused_auto_paths(response, scales, shared, quantiles, renewal, rng.next_key(), paths)
        return paths

    scores = error_scores(response, paths, rng).mul_(own[..., None])
    for loadings, groups in zip(shared.loadings, shared.groups.T, strict=True):
        scores.addcmul_(loadings[..., None], shared.scores[groups])
    choices = draws.uniform(paths[:, :1], rng).expand_as(paths).contiguous()
    chosen, levels = torch.searchsorted(quantiles.passed, choices), ndtr(scores)
    lines, histograms = quantiles.knots.shape[2], quantiles.levels.shape[2]
    paths.zero_()
    for line in range(lines):
        paths += count_at(quantiles.knots[:, :, line], scores) * (chosen == line)
    for member in range(histograms):
        passed, edges = quantiles.levels[:, :, member], quantiles.edges[:, :, member]
        sizes = interpolate(levels, passed, edges).round() * (levels > passed[..., :1])
        if member == histograms - 1:
            sizes *= _orders(renewal, paths, rng)
        paths += sizes * quantiles.packs[:, None, None] * (chosen == lines + member)
    return paths.clamp_(max=MAX_COUNT)
