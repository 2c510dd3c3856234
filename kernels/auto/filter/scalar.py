"""One step of some filters of one series, side by side in lanes.

Here each field of a `State` is a row of its parts, and each of the `Dynamics` holds the lanes' own.
"""

import math
from typing import NamedTuple

from gputensor.kernels.auto.filter import state as limits
from gputensor.kernels.auto.filter.state import QUARTERS, RECORDS, Dynamics, Rules, State
from gputensor.kernels.auto.scale import SHIFT
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import lane
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.kinds import Value


class Count(NamedTuple):
    value: float
    plain: float  # the factor without the optional seasons
    full: float  # and with them
    dispersion: float


class _Prediction(NamedTuple):
    factor: Value
    level: Value
    plain_rate: Value  # over SHIFT, without the factor
    expected: Value
    derivative: Value  # of that, by the level
    shortfall: Value  # 1 / (1 + rate)
    poisson: Value


@inlined
def issue(state: State) -> None:
    for record in range(QUARTERS, 0, -1):
        for row in (state.level, state.slope, state.transient, state.due):
            row[record] = row[record - 1]


@inlined
def _predict(state: State, factor: Value) -> _Prediction:
    level = min(max(state.level[0] + state.transient[0], 0.0), limits.MAX_LEVEL)
    plain_rate = exp(level) - 1
    rate = plain_rate * factor
    shortfall = 1 / (1 + rate)
    derivative = factor * (1 + plain_rate) * shortfall
    poisson = rate * shortfall * shortfall / SHIFT * (1 - 0.2 * shortfall)
    return _Prediction(factor, level, plain_rate, log(1 + rate), derivative, shortfall, poisson)


@inlined
def _score(state: State, rules: Rules, count: Count, ahead: _Prediction) -> None:
    """What is the same in all lanes is worked out from the first."""
    usual, full = exp(lane(state.typical[0], 0)) - 1, count.full
    root = math.sqrt(1 + usual * full)
    weight = root * full * (1 + count.dispersion * usual) / (1 + count.dispersion * usual * full)
    softness = limits.SOFTNESS / root
    floor = 16 * (softness * softness) * (softness * softness)
    for record in range(RECORDS):
        if lane(state.due[record], 0) == 0:
            continue
        level = max(state.level[record] + state.transient[record], 0.0)
        error = count.value - max(ahead.expected + ahead.derivative * (level - ahead.level), 0.0)
        limit = limits.MAX_SQUARE * (state.squares[record] + ahead.poisson) + floor
        square = min(error * error, where(state.counts[record] > limits.UNTESTED, limit, 1e9))
        loss = math.sqrt(full) * error * error / (abs(error) + softness)
        state.losses[record] = state.losses[record] * rules.loss_memory + loss
        state.counts[record] = state.counts[record] * rules.loss_memory + 1
        state.weights[record] = state.weights[record] * rules.square_memory + weight
        pace = weight / lane(state.weights[record], 0)
        state.squares[record] += (square - state.squares[record]) * pace
        if record == 0:
            exposure = ahead.plain_rate * ahead.factor * ahead.shortfall
            state.poisson[0] += (ahead.poisson - state.poisson[0]) * pace
            state.exposure[0] += (exposure - state.exposure[0]) * pace


@inlined
def _update(state: State, count: Count, adjusted: Value, ahead: _Prediction) -> None:
    seen, moments = lane(state.seen[0], 0), state.covariance
    tested, pace = seen >= limits.UNTESTED, 1 / min(seen, limits.SCALE_MEMORY) if seen > 0 else 0.0
    factor, level, plain_rate, expected, derivative, shortfall, poisson = ahead
    error = count.value - expected + derivative * (level - (state.level[0] + state.transient[0]))
    dispersed = count.dispersion * plain_rate
    noise = (1 + dispersed * factor) / ((1 + dispersed) * factor)
    to_level, to_slope = moments[0] + moments[2], moments[1] + moments[4]
    to_transient = moments[2] + moments[5]
    variance = to_level + to_transient
    ordinary, scale = 1 / (variance + 1), state.scale[0]
    state.gains[0], state.gains[1] = to_level * ordinary, to_slope * ordinary
    state.gains[2] = to_transient * ordinary

    spread = (scale * derivative) * (scale * derivative) * (variance + noise) * ordinary
    deviation = math.sqrt(spread + poisson) + 0.35 * shortfall * shortfall * shortfall
    score = where(tested, error / deviation, 0.0)
    size = where(tested, min(abs(error), 3 * deviation), abs(error))
    state.scale[0] = scale + (1.25 * size - scale) * pace

    excess = max(abs(score) / limits.HUBER - 1, 0.0)
    precision = 1 / (variance + noise + excess * (noise + variance / 2))
    move = min(error / derivative, 2 * max(adjusted - level, 0.0) + 3) * precision
    state.level[0] += to_level * move
    state.slope[0] += to_slope * move
    state.transient[0] += to_transient * move
    moments[0] -= to_level * precision * to_level
    moments[1] -= to_level * precision * to_slope
    moments[2] -= to_level * precision * to_transient
    moments[3] -= to_slope * precision * to_slope
    moments[4] -= to_slope * precision * to_transient
    moments[5] -= to_transient * precision * to_transient


@inlined
def observe(state: State, rules: Rules, dynamics: Dynamics, count: Count) -> None:
    rate, seen = exp(count.value) - 1, lane(state.seen[0], 0) + 1
    without_all, has_all = log(1 + rate / count.full), dynamics.all_seasons > 0
    adjusted = where(has_all, without_all, log(1 + rate / count.plain))
    if seen == 1:
        state.level[0], state.covariance[0] = adjusted, limits.DIFFUSE
        state.covariance[3] = dynamics.first_slope_variance
        kept = dynamics.persistence * dynamics.persistence
        state.covariance[5] = dynamics.transient_variance / (1 - kept)
    ahead = _predict(state, where(has_all, count.full, count.plain))
    _score(state, rules, count, ahead)
    _update(state, count, adjusted, ahead)
    state.seen[0], state.due[0] = seen, 1.0 if seen >= limits.UNSCORED else 0.0
    pace = max(1 / seen, min(count.full, 1.0) / limits.TYPICAL_MEMORY)
    state.typical[0] += (without_all - state.typical[0]) * pace


@inlined
def evolve(state: State, dynamics: Dynamics) -> None:
    damping, persistence, moments = dynamics.damping, dynamics.persistence, state.covariance
    for record in range(RECORDS):
        state.slope[record] *= damping
        state.level[record] += state.slope[record]
        state.transient[record] *= persistence
    sinking = (state.level[0] + state.transient[0] < 0) & (state.slope[0] < 0)
    state.slope[0] = where(sinking, 0.0, state.slope[0])
    ls, ss = moments[1] * damping, moments[3] * damping * damping
    st = moments[4] * damping * persistence
    moments[0] += 2 * ls + ss + dynamics.level_variance
    moments[1], moments[2] = ls + ss, moments[2] * persistence + st
    moments[3], moments[4] = ss + dynamics.slope_variance, st
    moments[5] = moments[5] * persistence * persistence + dynamics.transient_variance
