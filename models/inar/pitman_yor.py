"""The prior of the number of clusters, and the base measure. Arguments are [series]."""

import math

import torch
from scipy import optimize, special
from torch import Tensor

from gputensor.models.execution.chunks import row_chunks

# The gamma distribution nearest to Uniform(0, λ_max) has this shape, and the mean λ_max/2.
BASE_SHAPE = optimize.brentq(lambda a: special.digamma(a) - math.log(2 * a) + 1, 1, 3, xtol=1e-15)
# Bisection on ln(τ + σ), over this range on either side of zero.
_LOG_RANGE, _BISECTIONS = 64.0, 60


def base_measure(max_rate: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(max_rate, BASE_SHAPE), 2 * BASE_SHAPE / max_rate


def _expected_clusters(excess: Tensor, discount: Tensor, steps: Tensor) -> Tensor:
    """E[K] = 1 + (τ + σ)(∏(1 + σ/(τ + i)) − 1)/σ, over i = 1 … n − 1. excess: τ + σ."""
    later = torch.arange(1, int(steps.max()), device=steps.device)
    discount = discount.clamp(min=1e-100)
    terms = (discount[:, None] / ((excess - discount)[:, None] + later)).log1p()
    return 1 + excess * (terms * (later < steps[:, None])).sum(1).expm1() / discount


def solve_concentration(clusters: Tensor, discount: Tensor, steps: Tensor) -> Tensor:
    """The τ at which so many clusters are expected."""
    settings = torch.stack([clusters, discount, steps.double()], 1)
    distinct, positions = settings.unique(dim=0, return_inverse=True)
    solved = []
    for rows in row_chunks(len(distinct), int(steps.max())):
        (target, *given), step = distinct[rows].T, _LOG_RANGE
        log_excess = torch.full_like(target, -_LOG_RANGE)
        for _ in range(_BISECTIONS):
            below = _expected_clusters((log_excess + step).exp(), *given) <= target
            log_excess, step = log_excess + step * below.double(), step / 2
        solved.append(log_excess.exp() - given[0])
    return torch.cat(solved)[positions]


def cluster_pmf(concentration: Tensor, discount: Tensor, steps: int) -> Tensor:
    """[series, k]: P(K = k) from k = 0, by following the urn a step at a time.

    Every term is positive, unlike those of the closed form, which cancel to nothing by n = 100.
    """
    distribution = concentration.new_zeros(len(concentration), steps + 1)
    distribution[:, 1] = 1
    shed = discount[:, None] * torch.arange(steps + 1, device=distribution.device)
    for seen in range(1, steps):
        now = distribution[:, 1 : seen + 1] / (concentration[:, None] + seen)
        distribution[:, 1 : seen + 1] = now * (seen - shed[:, 1 : seen + 1])
        distribution[:, 2 : seen + 2] += now * (concentration[:, None] + shed[:, 1 : seen + 1])
    return distribution
