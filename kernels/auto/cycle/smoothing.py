"""Averages along time, and along the phases of a cycle."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.kinds import MONTH_STARTS, Width
from gputensor.kernels.auto.scale import weighted_mean
from gputensor.kernels.random.tallies import repeatable

# An empty window takes the series' mean, which has this weight in every window.
FALLBACK = 1e-6


def window_sums(values: Tensor, span: int) -> Tensor:
    """Of every `span` steps in a row, along the last axis."""
    span, sums = min(span, values.shape[-1]), pad(repeatable.cumsum(values, -1), (1, 0))
    return sums[..., span:] - sums[..., :-span]


def local_mean(values: Tensor, weights: Tensor, span: int, *, sloped: bool = False) -> Tensor:
    """[series, time]: the mean of the `span` steps around each.

    sloped: continue it along its slope at both ends, so that growth is not taken for a season. It
        then falls by at most half.
    """
    span = min(span, values.shape[1])
    sums = window_sums(values * weights, span) + FALLBACK * weighted_mean(values, weights)
    means = sums / (window_sums(weights, span) + FALLBACK)
    apart = min(span, means.shape[1] - 1)
    trust = 1 / (apart + span / 8) if sloped else 0.0
    first, last = means[:, :1], means[:, -1:]
    rising, ending = means[:, apart, None] - first, last - means[:, -1 - apart, None]
    if span % 2 == 0:
        means = (means[:, 1:] + means[:, :-1]) / 2
    beyond = (span - 1) / 2 - torch.arange(span // 2, device=values.device, dtype=values.dtype)
    before, after = first - rising * trust * beyond, last + ending * trust * beyond.flip(0)
    if sloped:
        before, after = before.maximum(first / 2), after.maximum(last / 2)
    return torch.cat([before, means, after], 1)


def high_passed(values: Tensor, weights: Tensor, span: int) -> Tensor:
    """Without the swings slower than `span` steps."""
    return values - local_mean(values, weights, span)


def blurred(tables: Tensor, blur: Width) -> Tensor:
    """Along the last axis, which runs in a circle."""
    if blur == 0:
        return tables
    phases = torch.arange(tables.shape[-1], device=tables.device)
    if blur == "month":
        months = torch.bucketize(phases, phases.new_tensor(MONTH_STARTS), right=True)
        weights = (months[:, None] == months).to(tables.dtype)
    else:
        apart = (phases[:, None] - phases).abs()
        widths = apart.minimum(len(phases) - apart).to(tables.dtype) / blur
        weights = (-widths.clamp(max=4).square() / 2).exp() * (widths < 4)
    return tables @ (weights / weights.sum(0))
