"""The two parts of a cycle's factors in a series: its loadings on the shared ones, and its own.

Each is a pattern of relative changes, times the share of it that the series' residuals bear out.
So a sharp season keeps its size, and noise gets none.
"""

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.residuals import Counts, Residuals
from gputensor.kernels.auto.cycle.shrinkage import Priors, shrink
from gputensor.kernels.auto.cycle.smoothing import high_passed, window_sums
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.auto.scale import TINY, weighted_mean

# Before any series is seen, the variance of a loading around 1, and of an own share around 0.
_SHARE_VARIANCE = 0.15
# A small share is taken so many of its deviations lower, which keeps chance patterns out. One near
# 1 is raised instead: a few percent off a sharp peak would be a large error.
CAUTION = 0.5
# The steps that a fitted share uses up.
FITTED = 2.0
# The level's slope is fitted to the differences between turns, which makes them more alike. Pure
# noise so gets this share, over the steps past the first turn.
SLOPE_BIAS = 0.65
# The noise of a low phase is at least this share of the usual one.
LEAST_NOISE = 0.5
# No loading multiplies a count by less, and no own profile.
MIN_LOADED, MIN_OWN = 0.02, 1e-5
# A phase with less weight behind it has not been seen.
LEAST_SUPPORT = 0.02
# A spike keeps the share t² / (t² + this) of its size, where t is its size in standard errors.
SPIKE_PRIOR_WEIGHT = 4.0


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _slope(said: Tensor, left: Residuals, judged: Tensor, block: int) -> tuple[Tensor, Tensor]:
    """That of the residuals on a pattern, and its precision. Errors within a block may be alike."""
    weights, block = left.weights * judged, min(block, said.shape[1])
    size = _total(weights * said.square())
    slope = _total(weights * said * left.relative) / (size + TINY)
    errors = weights.sqrt() * (left.relative - slope * said)
    noise = _total(window_sums(errors, block).square()) / block + 1e-9
    # Each pair of turns is counted twice, once from either side.
    return slope.clamp(-2, 5), size * (_total(judged) - FITTED).clamp(min=0) / (2 * noise)


def loaded_factors(
    counts: Counts, left: Residuals, shared: Tensor, cycle: Cycle, priors: Priors, key: object
) -> Tensor:
    """[series, time and phase]. shared: the relative changes of each series' group."""
    # The level has taken the rest, and in a new series that is nearly all.
    said = high_passed(shared[:, : left.weights.shape[1]], left.weights, cycle.span)
    estimates = _slope(said, left, counts.seen * counts.recency, cycle.block)
    loadings = shrink(priors, key, *estimates, 1.0, _SHARE_VARIANCE)[0].clamp(0, 3)
    return (1 + loadings * shared).clamp_(min=MIN_LOADED)


def own_factors(
    counts: Counts, left: Residuals, turns: Turns, priors: Priors, key: object
) -> Tensor:
    """[series, time and phase]"""
    cycle, steps = turns.cycle, left.weights.shape[1]
    total, support = turns.of_others(torch.stack([left.weights * left.relative, left.weights]))
    means, past = total / (support + TINY), support[:, :steps]
    if cycle.spiky:
        noise = weighted_mean(left.weights * left.relative.square(), counts.seen)
        evidence = means * total
        means = means * evidence / (evidence + SPIKE_PRIOR_WEIGHT * (noise + TINY))
    judged = counts.seen * counts.recency * past / (past + left.weights + TINY)
    said = means[:, :steps]
    if cycle.detail:
        said, found = (high_passed(x, left.weights, cycle.detail) for x in (said, left.relative))
        left = left._replace(relative=found)
    # A count is noisier where it is said to be higher, or a peak's height would hide its season.
    # Only a blurred pattern says that well enough.
    noisier = (1 + said * bool(cycle.blur)).clamp(min=LEAST_NOISE).square()
    judging = left._replace(weights=left.weights / noisier)
    slope, precision = _slope(said, judging, judged, cycle.block)
    chance = SLOPE_BIAS * cycle.wanders / (_total(counts.seen) - cycle.phases).clamp(min=2)
    slope = (slope - chance) / (1 - chance)
    share, variance = shrink(priors, key, slope, precision, 0.0, _SHARE_VARIANCE)
    share = share.clamp(0, 1)
    share = (share + variance.sqrt() * (share**6 - CAUTION * (1 - share))).clamp(0, 1)
    # That share is right for the usual support. A phase with less is shrunk more.
    kept = share * (support / (weighted_mean(past, left.weights * judged) + 1e-9)).clamp(max=1)
    changes = means * kept / (kept + (1 - share) + TINY)
    # A phase that has come only once takes its own effect, or each later cycle would add it again.
    changes = changes.where(support > LEAST_SUPPORT, changes[:, steps + turns.phases])
    return (1 + changes).clamp_(min=MIN_OWN)
