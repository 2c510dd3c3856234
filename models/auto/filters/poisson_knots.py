"""The knots of a Poisson count with an uncertain rate, given its centre and its spread.

The rate is log-normal, and nearer to a gamma as it widens. The knots have no closed form, so they
are worked out once on a grid. Above the grid's largest centre, the standardised shape stays.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.special import gammaincc, ndtr, ndtri

from gputensor.kernels.auto.knots import SCORES, tidied
from gputensor.kernels.auto.scale import SHIFT, TINY, derivative
from gputensor.kernels.runtime.constants import constant

# Logarithms of the centre's count over SHIFT.
_LOWEST, _HIGHEST, _STRIDE = -8.0, 5.0, 0.25
# Deviations of the logarithm of the rate.
_WIDTHS = (0, 0.07, 0.14, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.6, 2, 2.5, 3, 4, 5.5)
# Real errors are more peaked than normal ones, and have longer tails.
_PEAKEDNESS, _SHOULDER = 0.22, 1.9
# Below this centre, a distribution is no narrower than Poisson's.
_SPARSE = 1.2


def unit_of(centre: Tensor, deviation: Tensor) -> Tensor:
    """What knots are measured in. A sparse count's line is far steeper than its deviation."""
    return deviation + 0.3 * (-3 * centre).exp()


def _cdfs(counts: np.ndarray) -> Tensor:
    """[width, median of the rate, count]"""
    stride = 0.04
    logs, widths = np.arange(-20, 13, stride), np.array(_WIDTHS)[:, None, None]
    powers = (widths**2 / 12).clip(1e-4, 0.25)
    apart = logs + stride / 2 - np.arange(-14, 7, 5 * stride)[:, None]
    below = ndtr(torch.from_numpy(np.expm1(powers * apart) / powers / widths.clip(1e-4)))
    below[..., -1] = 1
    chances = below.diff(prepend=torch.zeros_like(below[..., :1])).clamp(min=1e-30)
    given_rate = gammaincc(*map(torch.from_numpy, (counts + 1, np.exp(logs)[:, None])))
    return chances @ given_rate.clamp(min=1e-30)


def _extrapolated(at: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """As `interpolate`, but straight on past the ends."""
    index = (torch.searchsorted(xs.contiguous(), at.contiguous()) - 1).clamp(0, xs.shape[-1] - 2)
    slopes = (ys.diff() / xs.diff()).gather(-1, index)
    return ys.gather(-1, index) + slopes * (at - xs.gather(-1, index))


@cache
def _table() -> Tensor:
    """[centre, width, the standardised knots and then the logarithm of the deviation]"""
    counts = np.unique(np.r_[np.arange(40), np.round(40 * 1.04 ** np.arange(240))])
    cdfs = _cdfs(counts)
    middles = np.r_[0, (counts[1:] + counts[:-1] + 1) / 2]
    values, edges = (torch.from_numpy(np.log1p(one / SHIFT)) for one in (middles, counts + 0.5))
    chances = cdfs.diff(prepend=torch.zeros_like(cdfs[..., :1]))
    centres = chances @ values
    deviations = (chances @ values.square() - centres.square()).clamp(min=1e-14).sqrt()

    scores = ndtri(cdfs.clamp(1e-15, 1 - 1e-15)) + 1e-9 * edges
    wanted = constant(SCORES, scores).expand(*centres.shape, -1)
    knots = _extrapolated(wanted, scores, edges.expand_as(scores))
    knots = (knots - centres[..., None]) / unit_of(centres, deviations)[..., None]
    found = torch.cat([knots, deviations.log()[..., None]], -1).mT
    positions = centres.expm1().clamp(min=1e-30).log().cummax(-1).values[:, None].expand_as(found)
    grid = torch.from_numpy(np.arange(_LOWEST, _HIGHEST + _STRIDE / 2, _STRIDE))
    grid = grid.clamp(positions[..., :1] + 1e-9, positions[..., -1:] - 1e-9)
    table = _extrapolated(grid, positions, found).permute(2, 0, 1).contiguous()
    table[..., -1] = table[..., -1].cummax(1).values
    return table


def knots_of(centre: Tensor, poisson: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """[..., knot], and their unit. The arguments are those of an `Outlook`."""
    table, variance = _table().to(centre.device), poisson + excess + TINY
    position = (centre.expm1().clamp(min=1e-9).log() - _LOWEST) / _STRIDE
    position = position.clamp(0, len(table) - 1.001)
    row, onward = position.long(), position.frac()[..., None]
    spreads = table[row, :, -1].lerp(table[row + 1, :, -1], onward)
    spread = variance.log()[..., None] / 2
    spread = spread.where(centre[..., None] >= _SPARSE, spread.maximum(spreads[..., :1]))
    spread = spread.minimum(spreads[..., -1:])
    column = ((spreads < spread).sum(-1, keepdim=True) - 1).clamp(0, len(_WIDTHS) - 2)
    narrower, wider = spreads.gather(-1, column), spreads.gather(-1, column + 1)
    across, column = ((spread - narrower) / (wider - narrower + 1e-9)).clamp(0, 1), column[..., 0]
    below, above = (table[at, column].lerp(table[at, column + 1], across) for at in (row, row + 1))
    shape, unit = below.lerp(above, onward)[..., :-1], unit_of(centre, spread[..., 0].exp())
    peaked = _PEAKEDNESS * excess / variance * derivative(centre)
    shape = shape * (1 + peaked[..., None] * (constant(SCORES, shape).abs() - _SHOULDER))
    return tidied(centre[..., None] + shape * unit[..., None]), unit
