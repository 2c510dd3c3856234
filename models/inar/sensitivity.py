"""The paper's study of the prior. Each setting is one more series of the same run."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar_gibbs import Prior
from gputensor.models.chains.record import Record
from gputensor.models.inar.pitman_yor import base_measure
from gputensor.models.inar.sampler import INARSampler

# The default values of λ_max, as multiples of a series' largest count.
_GRID = (0.5, 1, 1.5, 2, 3, 4, 8, 16)


class Elbow(NamedTuple):
    max_rates: Tensor  # [series, ..., grid point]
    clusters: Tensor  # E[K | y] at each
    chosen: Tensor  # [series, ...]: the λ_max at which the curve levels off


class Sensitivity(NamedTuple):
    expected_clusters: tuple[float, ...]
    discounts: tuple[float, ...]
    probabilities: Tensor  # P(K = k | y): [series, expected clusters, discount, k], from k = 0
    max_rate: Tensor  # [series, expected clusters, discount]
    elbow: Elbow | None  # if it chose the base measure


def default_grid(y: Tensor) -> Tensor:
    return y.nan_to_num().amax(1, keepdim=True).clamp(min=1) * y.new_tensor(_GRID)


def knee(x: Tensor, curve: Tensor) -> Tensor:
    """The x, from the curve's peak on, at which it lies farthest below its chord to the end."""
    peak = curve.argmax(-1, keepdim=True)
    x_peak, top = x.gather(-1, peak), curve.gather(-1, peak)
    along = (x - x_peak) / (x[..., -1:] - x_peak).clamp(min=1e-300)
    sag = top + along * (curve[..., -1:] - top) - curve
    return x.gather(-1, sag.where(x >= x_peak, -torch.inf).argmax(-1, keepdim=True))[..., 0]


def find_elbow(
    y: Tensor, prior: Prior, grid: Tensor, fused: bool, run: Callable[[INARSampler], Record]
) -> Elbow:
    """prior: its base measure is replaced by that of each λ_max in `grid` [series, point]."""
    points = grid.shape[1]
    urn = (field.repeat_interleave(points) for field in (prior.discount, prior.concentration))
    each = Prior(prior.thinning, *base_measure(grid.flatten()), *urn)
    sampler = INARSampler(y.repeat_interleave(points, 0), each, clustered=True, fused=fused)
    clusters = run(sampler).means["clusters"].mean(0).view_as(grid)
    # On a linear scale, a high peak would make the rest look level long before it is.
    return Elbow(grid, clusters, knee(grid, clusters.log()))
