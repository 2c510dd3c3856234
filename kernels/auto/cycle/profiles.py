"""The two parts of a cycle's effects in a series: its loadings on the shared ones, and its own.

Every part is shrunk by how well it predicts the turns that it was not made from. So a sharp season
keeps its size, and noise gets none.
"""

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Band, Cycle
from gputensor.kernels.auto.cycle.residuals import Counts, Residuals, as_effect
from gputensor.kernels.auto.cycle.shrinkage import Priors, shrink
from gputensor.kernels.auto.cycle.smoothing import high_passed, window_sums
from gputensor.kernels.auto.cycle.turns import Turns, spikes
from gputensor.kernels.auto.scale import TINY, derivative, weighted_mean

# Before any series is seen, the variance of a loading around 1, and of an own share around 0.
_LOADING_VARIANCE, _SHARE_VARIANCE = 0.15, 0.15
# A small share is taken so many of its deviations lower, which keeps chance patterns out. One near
# 1 is raised instead: a few percent off a sharp peak would be a large error.
CAUTION = 0.5
# The level's slope is fitted to the differences between turns, which makes them more alike. Pure
# noise so gets this share, over the steps past the first turn.
SLOPE_BIAS = 0.65
# A few steps can agree by chance, so the noise is judged as if so many more had not. Those
# are taken as far off as the others once there are ENOUGH, so that a sharp season keeps its size.
SCEPTICISM, ENOUGH = 4.0, 34.0
# Against an expected value this small, one count would be a vast effect. Half of it is kept.
FAINT = 0.02


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def loaded_effects(
    counts: Counts, left: Residuals, shared: Tensor, cycle: Cycle, priors: Priors, key: object
) -> Tensor:
    """[series, time and phase]. shared: those of each series' group."""
    # The level has taken the rest, and in a new series that is nearly all.
    said = high_passed(shared[:, : left.weights.shape[1]], left.weights, cycle.span)
    weights = left.weights * counts.recency
    match, size = _total(weights * said * left.relative), _total(weights * said.square())
    loadings, squares = match / (size + TINY), _total(weights * left.relative.square())
    errors = (squares - loadings * match).clamp(min=0)
    noise = _noise(errors, squares, _total(counts.seen * counts.recency))
    if cycle.wanders:
        noise *= 6 if len(cycle.bands) > 1 else 2
    loadings, _ = shrink(priors, key, loadings.clamp(-2, 5), size / noise, 1.0, _LOADING_VARIANCE)
    usual = weighted_mean(left.expected, left.weights).clamp(min=1e-3)
    return as_effect(usual, derivative(usual) * loadings.clamp(0, 3) * shared).clamp_(min=-4)


def block_of(band: Band, cycle: Cycle) -> int:
    """The steps in a row whose errors may be alike."""
    block = max(1, round(2.5 * (3 if band.fine == "month" else band.fine)))
    return max(block, 3) if not band.span and cycle.wanders else block


def _long_run_square(errors: Tensor, weights: Tensor, band: Band, cycle: Cycle) -> Tensor:
    """The sum of squared errors, and more as far as neighbours within the band are alike."""
    block = min(block_of(band, cycle), errors.shape[1])
    return _total(window_sums(weights.sqrt() * errors, block).square()) / block


def _noise(errors: Tensor, squares: Tensor, steps: Tensor) -> Tensor:
    """From the sums of squares with an effect and without it, over so many steps."""
    steps = steps + 1e-9
    worst = squares.minimum(errors * (1 + (ENOUGH / steps) ** 4))
    return (errors + SCEPTICISM * worst / steps) / (steps + SCEPTICISM) + 1e-9


def own_effects(
    counts: Counts, left: Residuals, turns: Turns, priors: Priors, key: object
) -> Tensor:
    """[series, time and phase]"""
    cycle, steps = turns.cycle, left.weights.shape[1]
    relative, precision, flat = left.relative, left.weights, left.weights / left.derivative
    sums = turns.sums(torch.stack([precision * relative, precision, flat * left.expected, flat]))
    total, weight = turns.read(sums[:2])[..., :steps]
    beyond_all_bands, changes = relative - total / (weight + TINY), torch.zeros_like(flat[:, :1])
    for band, means, support in turns.bands(sums[:2]):
        if cycle.spiky:
            sizes = weighted_mean(precision.sqrt() * relative.abs(), counts.seen)
            means = spikes(means, support, 1.25 * sizes)
        past = support[:, :steps]
        judged = counts.recency * past / (past + precision + TINY)
        # A small count is as much noisier as it is said to be higher.
        weights = precision * judged / (1 + (1 - left.derivative) * means[:, :steps].clamp(min=0))
        said, found = (high_passed(x, precision, band.span) for x in (means[:, :steps], relative))
        size, squares = _total(weights * said.square()), _total(weights * found.square())
        share = _total(weights * said * found) / (size + TINY)
        errors = _long_run_square(found - share * said, weights, band, cycle)
        errors = errors.minimum(_long_run_square(beyond_all_bands, weights, band, cycle))
        # Each pair of turns is counted twice, once from either side.
        noise = 2 * _noise(errors, squares, _total(counts.seen * judged))
        if cycle.wanders:
            chance = SLOPE_BIAS / (_total(counts.seen) - cycle.phases).clamp(min=2)
            share = (share - chance) / (1 - chance)
        share, variance = shrink(priors, (key, band), share, size / noise, 0.0, _SHARE_VARIANCE)
        share = share.clamp(0, 1)
        share = (share + variance.sqrt() * (share**6 - CAUTION * (1 - share))).clamp(0, 1)
        # That share is right for the usual support. A phase with more is shrunk less.
        error_variance = (weighted_mean(past, weights) + 1e-9) * (1 - share)
        means = means * support * share / (support * share + error_variance + TINY)
        changes, relative = changes + means, relative - means[:, :steps]
    support, expected, flat = turns.read(sums[1:], cycle.bands[-1].coarse or 0)
    expected = expected / (flat + TINY)
    return as_effect(expected, changes * support / (flat + TINY)) * expected / (expected + FAINT)
