"""The paper's study of the prior. Each setting is one more series of the same run."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.runtime.errors import logger
from gputensor.models.chains.plan import Sizes
from gputensor.models.chains.runner import StageRunner
from gputensor.models.inar.pitman_yor import base_measure
from gputensor.models.inar.sampler import INARSampler
from gputensor.models.inputs.lagged import mean_prior
from gputensor.models.storage.schema import Schema

# The default values of λ_max, as multiples of a series' largest count.
_GRID = (1, 1.5, 2, 3, 4, 8, 16)
# Further values, from twice its mean toward that count in logs. Spikes leave a wide gap there.
_BETWEEN = (0, 1 / 3, 2 / 3)
# A curve that has no more than so many clusters left to lose has levelled off.
_LEVEL_WITHIN = 1.5
# With fewer rates the curve shows the prior, not the data, and the least λ_max is taken.
_MIN_RATES = 30
# A wide base measure raises the forecasts of new clusters. It may add this share to the mean.
_MOST_INFLATION = 0.05


class Elbow(NamedTuple):
    max_rates: Tensor  # [series, ..., grid point]
    clusters: Tensor  # E[K | y] at each
    chosen: Tensor  # [series, ...]: the λ_max at which the curve levels off


ELBOW = Schema(Elbow, "max_rates clusters chosen")


class Sensitivity(NamedTuple):
    expected_clusters: tuple[float, ...]
    discounts: tuple[float, ...]
    probabilities: Tensor  # P(K = k | y): [series, expected clusters, discount, k], from k = 0
    max_rate: Tensor  # [series, expected clusters, discount]
    elbow: Elbow | None  # if it chose the base measure


def default_grid(y: Tensor) -> Tensor:
    largest = y.nan_to_num().amax(1, keepdim=True).clamp(min=1)
    least = 2 * mean_prior(y, None)[1][:, None].reciprocal()
    between = least * (largest / least) ** y.new_tensor(_BETWEEN)
    return torch.cat([between, largest * y.new_tensor(_GRID)], 1).sort(1).values


def knee(x: Tensor, curve: Tensor) -> Tensor:
    """The x, from the curve's peak on, at which it lies farthest below its chord to the end."""
    peak = curve.argmax(-1, keepdim=True)
    x_peak, top = x.gather(-1, peak), curve.gather(-1, peak)
    along = (x - x_peak) / (x[..., -1:] - x_peak).clamp(min=1e-300)
    sag = top + along * (curve[..., -1:] - top) - curve
    return x.gather(-1, sag.where(x >= x_peak, -torch.inf).argmax(-1, keepdim=True))[..., 0]


def levelling_point(x: Tensor, clusters: Tensor) -> Tensor:
    """The knee of the log curve: on a linear scale, a high peak makes the rest look level too soon.

    A nearly flat curve has none, and a base measure wider than it needs would inflate forecasts.
    """
    ahead = clusters.flip(-1).cummax(-1).values.flip(-1)
    flat_from = x.where(ahead - clusters[..., -1:] <= _LEVEL_WITHIN, torch.inf).amin(-1)
    return knee(x, clusters.log()).minimum(flat_from)


def find_elbow(y: Tensor, prior: Prior, grid: Tensor, runner: StageRunner, sizes: Sizes) -> Elbow:
    """prior: its base measure is replaced by that of each λ_max in `grid` [series, point]."""
    points, fused = grid.shape[1], runner.options.fused
    urn = (field.repeat_interleave(points) for field in (prior.discount, prior.concentration))
    each = Prior(prior.thinning, *base_measure(grid.flatten()), *urn)
    sampler = INARSampler(y.repeat_interleave(points, 0), each, clustered=True, fused=fused)
    record = runner.run(sampler, sizes, stage=1, label="finding the elbow")
    means = {name: by_chain.mean(0) for name, by_chain in record.means.items()}
    clusters, level = means["clusters"].view_as(grid), y.nanmean(1, keepdim=True)
    ahead = means["next_rate"].view_as(grid) + means["thinning"].sum(1).view_as(grid) * level
    widest = grid.where(ahead <= (1 + _MOST_INFLATION) * level, grid[:, :1]).amax(1)
    telling = sampler.modelled[::points].sum(1) >= _MIN_RATES
    level_from = levelling_point(grid, clusters)
    chosen = level_from.minimum(widest)
    if narrowed := int((telling & (chosen < level_from)).sum()):
        logger.info(
            "for %d series the elbow would inflate the forecasts, so max_rate is lower and there "
            "are more clusters; set max_rate if the clusters matter more",
            narrowed,
        )
    return Elbow(grid, clusters, chosen.where(telling, grid[:, 0]))
