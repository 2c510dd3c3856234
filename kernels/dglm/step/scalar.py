"""One predict, update and evolve cycle, in place on a row."""

import math

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.conjugate.scalar import match_beta, match_gamma
from gputensor.kernels.dglm.step import definition as rules
from gputensor.kernels.dglm.step import row as layout
from gputensor.kernels.dglm.step import scalar_gains as gains
from gputensor.kernels.dglm.step.row import DOF, MEAN, NOISE_VARIANCE, SEEN, Offsets, entry
from gputensor.kernels.dglm.types import Inputs, Predictive, Structure
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import read
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.kinds import Value


@inlined
def _scale_state(row: Array, at: Offsets, index: int, mean_factor: Value, factor: Value) -> None:
    row[MEAN + index] *= mean_factor
    row[entry(at, index, index)] *= factor
    for other in range(at.states):
        row[entry(at, max(index, other), min(index, other))] *= factor


@inlined
def _add_to_level(row: Array, at: Offsets, index: int, weight: Value) -> None:
    row[MEAN] += weight * row[MEAN + index]
    own = 2 * row[entry(at, index, 0)] + weight * row[entry(at, index, index)]
    row[at.covariance] += weight * own
    for other in range(1, at.states):
        row[entry(at, other, 0)] += weight * row[entry(at, max(index, other), min(index, other))]


@inlined
def _size_allowance(family: int, mean: Value) -> Value:
    return where(family == types.BERNOULLI, mean * mean * rules.LOGIT_CEILING_GROWTH, 0.0)


@inlined
def _recentre(family: int, row: Array, at: Offsets, column: int, index: int, value: Value) -> None:
    """Let the level include a regressor's new value. A wider range rescales its coefficient."""
    unseen = row[SEEN] == 0
    centre = where(unseen, value, row[at.centre + column])
    low = where(unseen, value, row[at.low + column])
    high = where(unseen, value, row[at.high + column])
    moved = value != centre
    wider = moved & ((value < low) | (value > high))
    row[at.low + column] = where(wider, min(low, value), low)
    row[at.high + column] = where(wider, max(high, value), high)
    row[at.centre + column] = value
    if some(wider):
        span = max(high, value) - min(low, value)
        effect = row[MEAN + index] * (high - low)
        ceiling = row[at.ceiling + index] + _size_allowance(family, effect)
        variance = max(row[entry(at, index, index)], rules.MIN_NOISE_VARIANCE)
        ratio = ceiling / (span * span * variance)
        scaled = wider & (row[at.pinned + column] == 0) & ((low == high) | (ratio < 1))
        ratio = where(scaled, ratio, 1.0)
        _scale_state(row, at, index, where(low == high, 1.0, ratio), math.sqrt(ratio))
    if some(moved):
        _add_to_level(row, at, index, value - centre)


@inlined
def _set_design(
    structure: Structure, row: Array, at: Offsets, inputs: Inputs, series: Value, step: int
) -> Value:
    """Returns the variance that the state does not explain."""
    for i in range(at.states):
        row[at.design + i] = inputs.design[step, i]
    first, source = 1 + structure.has_slope, min(series, len(inputs.regressors) - 1)
    for column in range(at.regressors):
        value = read(inputs.regressors, (source, step, column))
        value = where(math.isnan(value), row[at.centre + column], value)
        if structure.automatic:
            _recentre(structure.family, row, at, column, first + column, value)
        else:
            row[at.design + first + column] = value
            row[at.high + column] = max(row[at.high + column], abs(value))

    first, unknown = first + at.regressors, row[layout.RANDOM_EFFECT_VARIANCE]
    if structure.learns_dispersion:
        unknown = max(row[NOISE_VARIANCE] - 1, 0.0)
    for i in range(inputs.factors.shape[2]):
        source = read(inputs.factor_sources, (series,))
        row[at.design + first + i] = read(inputs.factors, (source, step, i))
        for j in range(inputs.factors.shape[2] if len(inputs.factor_covariance) else 0):
            square = row[MEAN + first + i] * row[MEAN + first + j]
            square += row[entry(at, first + max(i, j), first + min(i, j))]
            unknown += square * read(inputs.factor_covariance, (source, step, i, j))
    return unknown


@inlined
def _project(row: Array, at: Offsets) -> tuple[Value, Value]:
    """F′a and F′RF. Leaves RF in the row."""
    for i in range(at.states):
        start, own = entry(at, i, 0), row[at.design + i]
        link = row[start + i] * own
        for j in range(i):
            link = fma(row[start + j], row[at.design + j], link)
            row[at.links + j] = fma(row[start + j], own, row[at.links + j])
        row[at.links + i] = link
    mean, variance = row[MEAN] * row[at.design], row[at.links] * row[at.design]
    for i in range(1, at.states):
        mean = fma(row[MEAN + i], row[at.design + i], mean)
        variance = fma(row[at.links + i], row[at.design + i], variance)
    return mean, max(variance, rules.MIN_VARIANCE)


@inlined
def predict(
    structure: Structure, row: Array, at: Offsets, inputs: Inputs, series: Value, step: int
) -> tuple[Predictive, Value]:
    """The one-step distribution and F′RF."""
    unknown = _set_design(structure, row, at, inputs, series, step)
    mean, state_variance = _project(row, at)
    variance = state_variance / row[layout.RANDOM_EFFECT] + unknown
    if structure.family == types.NORMAL:
        noise = row[NOISE_VARIANCE]
        return Predictive(mean, variance * noise, row[DOF], (variance + 1) * noise), state_variance
    if structure.family == types.BERNOULLI:
        alpha, beta = match_beta(mean, variance)
        return Predictive(mean, variance, alpha, beta), state_variance
    shape, log_mean = match_gamma(mean, variance)
    return Predictive(mean, variance, shape, log_mean), state_variance


@inlined
def update(
    structure: Structure,
    row: Array,
    at: Offsets,
    predictive: Predictive,
    state_variance: Value,
    y: Value,
) -> tuple[Value, Value]:
    """Condition on y, unless it is NaN. Returns F′CF, and whether y was a surprise."""
    observed = ~math.isnan(y)
    row[SEEN] += where(observed, 1.0, 0.0)
    placing = observed & (row[SEEN] <= structure.window)
    if some(placing):
        gains.place_prior(structure.family, row, predictive, y, placing)
    chosen = observed & ~placing
    if not some(chosen):
        return state_variance, chosen

    held = 2 * row[at.covariance] > row[at.ceiling]
    forgetting = where(held, row[at.growth] * row[at.growth], 0.0)
    dispersion = max(row[NOISE_VARIANCE] - 1, 0.0)
    if structure.family == types.BERNOULLI:
        found = gains.bernoulli_gains(predictive, y, forgetting)
    elif structure.family == types.POISSON:
        found = gains.poisson_gains(predictive, y, row[layout.OUTLIER_LIMIT], forgetting)
        if structure.learns_dispersion:
            gains.learn_dispersion(row, predictive, y, chosen & ~found.surprise)
    else:
        found = gains.normal_gains(structure.identified, row, predictive, y, chosen)
    shift, shrink = where(chosen, found.shift, 0.0), where(chosen, found.shrink, 0.0)
    for i in range(at.states):
        start, link = entry(at, i, 0), row[at.links + i]
        row[MEAN + i] = fma(link, shift, row[MEAN + i])
        loss = -shrink * link
        for j in range(i + 1):
            row[start + j] = fma(loss, row[at.links + j], row[start + j])
    if structure.learns_dispersion and structure.automatic:
        first = 1 + structure.has_slope + at.regressors
        gains.inflate_seasons(row, at, first, predictive, dispersion, chosen)
    return state_variance * (1 - state_variance * shrink), chosen & found.surprise


@inlined
def _capped_growth(growth: Value, variance: Value, ceiling: Value) -> Value:
    within = variance * (1 + growth * growth) <= ceiling
    if not some(~within):
        return growth
    headroom = ceiling / variance - 1
    return where(within, growth, math.sqrt(where(headroom > rules.MIN_HEADROOM, headroom, 0.0)))


@inlined
def _cap_growths(structure: Structure, row: Array, at: Offsets, level: Value) -> None:
    """Of the states before the factors and seasons. They take the place of the spent design."""
    growth = _capped_growth(row[at.growth], level, row[at.ceiling])
    lower = level < row[at.covariance]
    if structure.automatic and some(lower):
        growth *= where(lower, math.sqrt(max(level, 0.0) / row[at.covariance]), 1.0)
    row[at.design] = growth
    if structure.has_slope:
        slope = row[entry(at, 1, 1)]
        row[at.design + 1] = _capped_growth(row[at.growth + 1], slope, row[at.ceiling + 1])
    for column in range(at.regressors):
        i, span = 1 + structure.has_slope + column, row[at.high + column] - row[at.low + column]
        span = where(span > 0, span, 1.0)
        limit = row[at.ceiling + i] + _size_allowance(structure.family, row[MEAN + i] * span)
        variance = row[entry(at, i, i)] * span * span
        row[at.design + i] = _capped_growth(row[at.growth + i], variance, limit)


@inlined
def _discount_season(
    family: int, row: Array, at: Offsets, start: int, stop: int, chosen: Value
) -> None:
    total = limit = 0.0
    for i in range(start, stop):
        total += row[entry(at, i, i)]
        limit += row[at.ceiling + i] + _size_allowance(family, row[MEAN + i])
    growth = _capped_growth(row[at.growth + start], total, limit)
    factor = where(chosen, 1 + growth * growth, 1.0)
    for i in range(start, stop):
        for position in range(entry(at, i, start), entry(at, i, i + 1)):
            row[position] *= factor


@inlined
def evolve(
    structure: Structure,
    row: Array,
    at: Offsets,
    observed: Value,
    predictor_variance: Value,
    surprise: Value,
) -> None:
    """Move the posterior on to the prior for the next step."""
    moving, level = row[SEEN] > structure.window, min(row[at.covariance], predictor_variance)
    _cap_growths(structure, row, at, level)
    if structure.has_slope:
        slope, damping = row[entry(at, 1, 1)], where(moving, row[layout.DAMPING], 1.0)
        within = level * (1 + row[at.growth] * row[at.growth]) <= row[at.ceiling]
        trending = moving & (within | (structure.family == types.NORMAL))
        _add_to_level(row, at, 1, where(trending, 1.0, 0.0))
        _scale_state(row, at, 1, damping, damping)
        row[entry(at, 1, 1)] = slope
    chosen = moving & (observed | structure.discount_missing)

    for block in range(len(structure.blocks) - 1):
        start, stop = structure.blocks[block], structure.blocks[block + 1]
        if start >= 1 + structure.has_slope + at.regressors:
            _discount_season(structure.family, row, at, start, stop, chosen)
            continue
        for i in range(start, stop):
            for j in range(start, i + 1):
                factor = 1 + row[at.design + i] * row[at.design + j]
                row[entry(at, i, j)] *= where(chosen, factor, 1.0)
    level = row[at.covariance]
    inflated = max(level, min(level * rules.SURPRISE_INFLATION, row[at.ceiling]))
    row[at.covariance] = where(surprise, inflated, level)
    dof = row[DOF] * row[layout.VOLATILITY_DISCOUNT]
    dof = where(observed, dof, max(dof, min(row[DOF], rules.MIN_DOF)))
    row[DOF] = where(chosen, dof, row[DOF])
