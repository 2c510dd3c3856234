"""One predict, update and evolve cycle, in place on one row of the state.

`series` indexes the settings and `row` the state: a simulated path works on a copy of its series.
`work` is scratch space, [row, 2, state].
"""

import math

from numba import uint64

from gputensor.kernels.dglm.conjugate.scalar import match_beta, match_gamma
from gputensor.kernels.dglm.step.definition import (
    DISPERSION_DISCOUNT,
    LOGIT_CEILING_GROWTH,
    MAX_DISPERSION,
    MAX_SQUARED_ERROR,
    MIN_DOF,
    MIN_NOISE_VARIANCE,
    MIN_VARIANCE,
    MIN_VARIANCE_KEPT,
    SURPRISE_INFLATION,
)
from gputensor.kernels.dglm.types import (
    BERNOULLI,
    NORMAL,
    POISSON,
    Array,
    Inputs,
    Law,
    Settings,
    State,
    Structure,
)
from gputensor.kernels.random.special.scalar import gap_and_trigamma, softplus
from gputensor.kernels.runtime.instructions import fma
from gputensor.kernels.runtime.jit import inlined, scalar

_DESIGN, _LINK = 0, 1
_GROWTH = _DESIGN  # the regression vector is spent by the time the state evolves


@inlined
def copy_row(source: State, series: int, target: State, row: int) -> None:
    for i in range(source.mean.shape[1]):
        target.mean[row, i] = source.mean[series, i]
        for j in range(source.mean.shape[1]):
            target.covariance[row, i, j] = source.covariance[series, i, j]
    for i in range(source.centre.shape[1]):
        target.centre[row, i] = source.centre[series, i]
        target.pinned[row, i] = source.pinned[series, i]
        target.low[row, i], target.high[row, i] = source.low[series, i], source.high[series, i]
    target.seen[row], target.dof[row] = source.seen[series], source.dof[series]
    target.noise_variance[row] = source.noise_variance[series]
    target.window_total[row] = source.window_total[series]
    target.window_largest[row] = source.window_largest[series]


@inlined
def _scale_state(state: State, row: int, index: int, mean_factor: float, factor: float) -> None:
    state.mean[row, index] *= mean_factor
    for other in range(state.mean.shape[1]):
        state.covariance[row, index, other] *= factor
        state.covariance[row, other, index] *= factor


@inlined
def _add_to_level(state: State, row: int, index: int, weight: float) -> None:
    covariance = state.covariance
    state.mean[row, 0] += weight * state.mean[row, index]
    covariance[row, 0, 0] += weight * (
        2 * covariance[row, 0, index] + weight * covariance[row, index, index]
    )
    for other in range(1, state.mean.shape[1]):
        covariance[row, 0, other] += weight * covariance[row, index, other]
        covariance[row, other, 0] = covariance[row, 0, other]


@inlined
def _size_allowance(family: int, mean: float) -> float:
    return mean * mean * LOGIT_CEILING_GROWTH if family == BERNOULLI else 0.0


@inlined
def _widen_range(
    family: int, state: State, row: int, column: int, index: int, value: float, ceiling: float
) -> None:
    low, high = state.low[row, column], state.high[row, column]
    if low <= value <= high:
        return
    state.low[row, column], state.high[row, column] = min(low, value), max(high, value)
    if state.pinned[row, column]:
        return
    span = max(high, value) - min(low, value)
    ceiling += _size_allowance(family, state.mean[row, index] * (high - low))
    ratio = ceiling / (span * span * max(state.covariance[row, index, index], MIN_NOISE_VARIANCE))
    if low == high or ratio < 1:
        _scale_state(state, row, index, 1.0 if low == high else ratio, math.sqrt(ratio))


@inlined
def predict(
    structure: Structure,
    settings: Settings,
    series: int,
    state: State,
    row: int,
    work: Array,
    inputs: Inputs,
    step: int,
) -> tuple[Law, float]:
    """The one-step law and F′RF. Leaves RF in `work`."""
    states, first = state.mean.shape[1], 1 + structure.has_slope
    for i in range(states):
        work[row, _DESIGN, i] = inputs.design[step, i]
    source = series if inputs.regressors.shape[0] > 1 else 0
    for column in range(state.centre.shape[1]):
        value = inputs.regressors[source, step, column]
        if math.isnan(value):
            value = state.centre[row, column]
        if not structure.automatic:
            work[row, _DESIGN, first + column] = value
            state.high[row, column] = max(state.high[row, column], abs(value))
        elif state.seen[row] == 0:
            state.centre[row, column] = state.low[row, column] = state.high[row, column] = value
        elif value != state.centre[row, column]:
            index = first + column
            _widen_range(
                structure.family, state, row, column, index, value, settings.ceiling[series, index]
            )
            _add_to_level(state, row, index, value - state.centre[row, column])
            state.centre[row, column] = value

    first, unknown = first + state.centre.shape[1], settings.random_effect_variance[series]
    if structure.learns_dispersion:
        unknown = max(state.noise_variance[row] - 1, 0.0)
    for i in range(inputs.factors.shape[2]):
        source = inputs.factor_sources[series]
        work[row, _DESIGN, first + i] = inputs.factors[source, step, i]
        for j in range(inputs.factors.shape[2] if inputs.factor_covariance.shape[0] else 0):
            square = state.mean[row, first + i] * state.mean[row, first + j]
            square += state.covariance[row, first + i, first + j]
            unknown += square * inputs.factor_covariance[source, step, i, j]

    mean = state_variance = 0.0
    covariance, own_mean = state.covariance[row], state.mean[row]
    design, links = work[row, _DESIGN], work[row, _LINK]
    for i in range(uint64(states)):
        link = 0.0
        for j in range(uint64(states)):
            link = fma(covariance[i, j], design[j], link)
        links[i] = link
        mean = fma(own_mean[i], design[i], mean)
        state_variance = fma(link, design[i], state_variance)
    state_variance = max(state_variance, MIN_VARIANCE)
    variance = state_variance / settings.random_effect[series] + unknown
    if structure.family == NORMAL:
        noise = state.noise_variance[row]
        return Law(mean, variance * noise, state.dof[row], (variance + 1) * noise), state_variance
    if structure.family == BERNOULLI:
        alpha, beta = match_beta(mean, variance)
        return Law(mean, variance, alpha, beta), state_variance
    shape, log_mean = match_gamma(mean, variance)
    return Law(mean, variance, shape, log_mean), state_variance


@inlined
def _place_prior(family: int, limit: float, state: State, row: int, law: Law, y: float) -> None:
    count = state.seen[row]
    if family == NORMAL:
        error = y - law.mean
        state.mean[row, 0] += error / count
        if count == 1:
            noise = max(0.01 * y * y, 0.01)
        else:
            noise = (count - 2) / (count - 1) * state.noise_variance[row] + error * error / count
        state.noise_variance[row] = max(noise, MIN_NOISE_VARIANCE)
        return
    total, largest = state.window_total[row] + y, max(state.window_largest[row], y)
    state.window_total[row], state.window_largest[row] = total, largest
    rate = (total + 0.5) / count
    if count > 1:
        rest = (total - largest + 0.5) / (count - 1)
        if largest > limit * (1 + rest):
            rate = rest
    state.mean[row, 0] += math.log(rate) - law.second


@scalar
def _poisson_gains(
    law: Law, y: float, outlier_limit: float, forgetting: float
) -> tuple[float, float, bool]:
    shape, rate = law.first, math.exp(law.second)
    limit = outlier_limit * (1 + rate + math.sqrt(rate + rate * rate / shape))
    surprise = y > limit or rate < forgetting * y
    y = min(y, limit)
    gap, trigamma = gap_and_trigamma(shape + y)
    change = gap - (law.mean - law.second)
    if rate < shape:
        change += math.log1p((y - rate) / (shape + rate))
    else:
        change += math.log1p(y / shape) - softplus(law.second - math.log(shape))
    kept = min(max(trigamma / law.variance, MIN_VARIANCE_KEPT), 1.0)
    return change / law.variance, (1 - kept) / law.variance, surprise


@inlined
def _learn_dispersion(state: State, row: int, law: Law, y: float) -> None:
    inverse, old = math.exp(-law.second), state.noise_variance[row] - 1
    spread = inverse + 1 / law.first
    surplus = min((y * inverse - 1) ** 2 / spread, MAX_SQUARED_ERROR) - 1
    information = DISPERSION_DISCOUNT * state.dof[row] + 1 / (spread * spread)
    change = surplus / (spread * information)
    new = min(max(old + max(change, -spread / 2), -math.sqrt(2 / information)), MAX_DISPERSION)
    if change > -spread / 2:
        information *= (spread / (spread + max(new, 0.0) - max(old, 0.0))) ** 2
    state.noise_variance[row], state.dof[row] = 1 + new, information


@inlined
def update(
    structure: Structure,
    settings: Settings,
    series: int,
    state: State,
    row: int,
    work: Array,
    law: Law,
    state_variance: float,
    y: float,
) -> tuple[float, bool]:
    """Condition on y. Returns F′CF, and whether y was a surprise."""
    if math.isnan(y):
        return state_variance, False
    state.seen[row] += 1
    if state.seen[row] <= structure.window:
        _place_prior(structure.family, settings.outlier_limit[series], state, row, law, y)
        return state_variance, False

    surprise = False
    held = 2 * state.covariance[row, 0, 0] > settings.ceiling[series, 0]
    forgetting = settings.growth[series, 0] ** 2 if held else 0.0
    if structure.family == BERNOULLI:
        shift = 1 / ((law.first if y > 0 else -law.second) * law.variance)
        shrink = shift * shift
        surprise = (law.first if y > 0 else law.second) < forgetting * (law.first + law.second)
    elif structure.family == POISSON:
        shift, shrink, surprise = _poisson_gains(law, y, settings.outlier_limit[series], forgetting)
        if structure.learns_dispersion and not surprise:
            _learn_dispersion(state, row, law, y)
    else:
        noise, dof = state.noise_variance[row], state.dof[row]
        shrink = noise / law.second
        limit = settings.outlier_limit[series] * math.sqrt(law.second)
        error = min(max(y - law.mean, -limit), limit)
        shift = error * shrink
        since = state.seen[row] - 1 - structure.identified
        weight, dof = (since, MIN_DOF) if 0 <= since < MIN_DOF else (dof, dof + 1)
        noise = (weight * noise + error * shift) / (weight + 1)
        state.noise_variance[row], state.dof[row] = max(noise, MIN_NOISE_VARIANCE), dof
    mean, covariance, links = state.mean[row], state.covariance[row], work[row, _LINK]
    for i in range(uint64(len(mean))):
        link = links[i]
        mean[i] = fma(link, shift, mean[i])
        for j in range(uint64(len(mean))):
            covariance[i, j] = fma(link * links[j], -shrink, covariance[i, j])
    return state_variance * (1 - state_variance * shrink), surprise


@inlined
def _capped_growth(growth: float, variance: float, ceiling: float) -> float:
    if variance * (1 + growth * growth) <= ceiling:
        return growth
    return math.sqrt(max(ceiling / variance - 1, 0.0))


@inlined
def _discount_season(
    family: int,
    mean: Array,
    covariance: Array,
    growth: float,
    ceiling: Array,
    start: int,
    stop: int,
) -> None:
    total = limit = 0.0
    for i in range(start, stop):
        total += covariance[i, i]
        limit += ceiling[i] + _size_allowance(family, mean[i])
    factor = 1 + _capped_growth(growth, total, limit) ** 2
    for i in range(start, stop):
        for j in range(start, stop):
            covariance[i, j] *= factor


@inlined
def evolve(
    structure: Structure,
    settings: Settings,
    series: int,
    state: State,
    row: int,
    work: Array,
    observed: bool,
    predictor_variance: float,
    surprise: bool,
) -> None:
    """Move the posterior on to the prior for the next step."""
    if state.seen[row] <= structure.window:
        return
    covariance, growth, ceiling = state.covariance, settings.growth, settings.ceiling
    first = 1 + structure.has_slope
    seasons = first + state.centre.shape[1]
    level = min(covariance[row, 0, 0], predictor_variance)
    work[row, _GROWTH, 0] = _capped_growth(growth[series, 0], level, ceiling[series, 0])
    if structure.automatic and level < covariance[row, 0, 0]:
        work[row, _GROWTH, 0] *= math.sqrt(max(level, 0.0) / covariance[row, 0, 0])
    for i in range(first, seasons):
        span = state.high[row, i - first] - state.low[row, i - first]
        span = span if span > 0 else 1.0
        limit = ceiling[series, i] + _size_allowance(structure.family, state.mean[row, i] * span)
        work[row, _GROWTH, i] = _capped_growth(
            growth[series, i], covariance[row, i, i] * span * span, limit
        )
    if structure.has_slope:
        slope = covariance[row, 1, 1]
        work[row, _GROWTH, 1] = _capped_growth(growth[series, 1], slope, ceiling[series, 1])
        if structure.family == NORMAL or level * (1 + growth[series, 0] ** 2) <= ceiling[series, 0]:
            _add_to_level(state, row, 1, 1.0)
        _scale_state(state, row, 1, settings.damping[series], settings.damping[series])
        covariance[row, 1, 1] = slope
    if not (observed or structure.discount_missing):
        return

    for block in range(structure.blocks.shape[0] - 1):
        start, stop = uint64(structure.blocks[block]), uint64(structure.blocks[block + 1])
        if start >= seasons:
            _discount_season(
                structure.family, state.mean[row], covariance[row], growth[series, start],
                ceiling[series], start, stop,
            )  # fmt: skip
            continue
        for i in range(start, stop):
            own = work[row, _GROWTH, i]
            for j in range(start, stop):
                covariance[row, i, j] *= 1 + own * work[row, _GROWTH, j]
    if surprise:
        level = covariance[row, 0, 0]
        covariance[row, 0, 0] = max(level, min(level * SURPRISE_INFLATION, ceiling[series, 0]))
    dof = state.dof[row] * settings.volatility_discount[series]
    state.dof[row] = dof if observed else max(dof, min(state.dof[row], MIN_DOF))
