"""One variant of one series. Each loop over the lanes has no branch, and is vectorised.

`z` is the worker's own copy of the state, followed by the dynamics and this step's predictions.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.layout import LANES, SHIFT, Dynamics, Rules, Steps
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.instructions import widest_vectors
from gputensor.kernels.runtime.jit import inlined, routine

(
    _LEVEL_VARIANCE, _SLOPE_VARIANCE, _DAMPING, _TRANSIENT_VARIANCE, _PERSISTENCE,
    _CLAMPED, _PLAIN_RATE, _EXPECTED, _STEEPNESS, _SHORTFALL, _POISSON, WORK_WIDTH,
) = range(at.WIDTH, at.WIDTH + 12 * LANES, LANES)  # fmt: skip


@inlined
def _begin(z: ndarray, dynamics: Dynamics, adjusted: float) -> None:
    for k in range(LANES):
        z[at.LEVEL + k], z[at.LL + k] = adjusted, at.DIFFUSE
        z[at.SS + k] = dynamics.first_slope_variance[k]
        z[at.TT + k] = z[_TRANSIENT_VARIANCE + k] / (1 - z[_PERSISTENCE + k] * z[_PERSISTENCE + k])


@inlined
def _issue(z: ndarray) -> None:
    for place in range(at.WIDTH - 1, at.PENDING + 3 * LANES - 1, -1):
        z[place] = z[place - 3 * LANES]
    for place in range(3 * LANES):
        z[at.PENDING + place] = z[at.LEVEL + place]
    for quarter in range(at.QUARTERS - 1, 0, -1):
        z[at.ISSUED + quarter] = z[at.ISSUED + quarter - 1]
    z[at.ISSUED] = 1.0 if z[at.SEEN] >= at.UNSCORED else 0.0


@inlined
def _predict(z: ndarray, effect: float) -> None:
    for k in range(LANES):
        level = min(max(z[at.LEVEL + k] + z[at.TRANSIENT + k], 0.0), at.MAX_LEVEL)
        plain = exp(level) - 1
        rate = plain * effect
        shortfall = 1 / (1 + rate)
        z[_CLAMPED + k], z[_PLAIN_RATE + k], z[_SHORTFALL + k] = level, plain, shortfall
        z[_EXPECTED + k] = log(1 + rate)
        z[_STEEPNESS + k] = effect * (1 + plain) * shortfall
        z[_POISSON + k] = rate * shortfall * shortfall / SHIFT * (1 - 0.2 * shortfall)


class _Count(NamedTuple):
    value: float
    softness: float
    loss_weight: float
    square_weight: float


@inlined
def _record(z: ndarray, rules: Rules, record: int, start: int, count: _Count) -> None:
    """start: where the forecast's level, slope and transient lie."""
    value, softness, loss_weight, square_weight = count
    inverse = 1 / (z[at.WEIGHTS + record] + 1e-9)
    tested = z[at.COUNTS + record] > at.UNTESTED
    losses, squares = at.LOSSES + record * LANES, at.SQUARES + record * LANES
    floor = 16 * (softness * softness) * (softness * softness)
    for k in range(LANES):
        level = max(z[start + k] + z[start + 2 * LANES + k], 0.0)
        error = value - max(z[_EXPECTED + k] + z[_STEEPNESS + k] * (level - z[_CLAMPED + k]), 0.0)
        limit = at.MAX_SQUARE * (z[squares + k] * inverse + z[_POISSON + k]) + floor
        loss = loss_weight * error * error / (abs(error) + softness)
        square = square_weight * min(error * error, limit if tested else 1e9)
        z[losses + k] = z[losses + k] * rules.loss_memory + loss
        z[squares + k] = z[squares + k] * rules.square_memory + square
    z[at.COUNTS + record] = z[at.COUNTS + record] * rules.loss_memory + 1
    z[at.WEIGHTS + record] = z[at.WEIGHTS + record] * rules.square_memory + square_weight


@inlined
def _record_quarter(z: ndarray, rules: Rules, quarter: int, count: _Count) -> None:
    if z[at.ISSUED + quarter] > 0:
        _record(z, rules, 1 + quarter, at.PENDING + 3 * LANES * quarter, count)


@inlined
def _score(
    z: ndarray, rules: Rules, value: float, effect: float, full: float, dispersion: float
) -> None:
    usual = exp(z[at.TYPICAL]) - 1
    root = math.sqrt(1 + usual * full)
    weight = root * full * (1 + dispersion * usual) / (1 + dispersion * usual * full)
    count = _Count(value, at.SOFTNESS / root, math.sqrt(full), weight)
    if z[at.SEEN] >= at.UNSCORED:
        _record(z, rules, 0, at.LEVEL, count)
        for k in range(LANES):
            share = z[_PLAIN_RATE + k] * effect * z[_SHORTFALL + k]
            z[at.POISSON + k] = z[at.POISSON + k] * rules.square_memory + weight * z[_POISSON + k]
            z[at.EXPOSURE + k] = z[at.EXPOSURE + k] * rules.square_memory + weight * share
    # Written out, since a loop would make the offsets variable.
    _record_quarter(z, rules, 0, count)
    _record_quarter(z, rules, 1, count)
    _record_quarter(z, rules, 2, count)
    _record_quarter(z, rules, 3, count)


@inlined
def _update(z: ndarray, value: float, adjusted: float, effect: float, dispersion: float) -> None:
    tested = z[at.SEEN] >= at.UNTESTED
    pace = 1 / min(z[at.SEEN], at.SCALE_MEMORY) if z[at.SEEN] > 0 else 0.0
    for k in range(LANES):
        level, plain, steepness = z[_CLAMPED + k], z[_PLAIN_RATE + k], z[_STEEPNESS + k]
        below = level - (z[at.LEVEL + k] + z[at.TRANSIENT + k])
        error = value - z[_EXPECTED + k] + steepness * below
        noise = (1 + dispersion * plain * effect) / ((1 + dispersion * plain) * effect)
        to_level, to_slope = z[at.LL + k] + z[at.LT + k], z[at.LS + k] + z[at.ST + k]
        to_transient = z[at.LT + k] + z[at.TT + k]
        doubt = to_level + to_transient
        ordinary, scale, shortfall = 1 / (doubt + 1), z[at.SCALE + k], z[_SHORTFALL + k]

        spread = (scale * steepness) * (scale * steepness) * (doubt + noise) * ordinary
        deviation = math.sqrt(spread + z[_POISSON + k]) + 0.35 * shortfall * shortfall * shortfall
        score = error / deviation if tested else 0.0
        outlier = (abs(score) > at.OUTLIER) & (score * z[at.STREAK + k] >= 0)
        longer = z[at.STREAK + k] + (1.0 if score > 0 else -1.0)
        heavier = z[at.STRAIN + k] + min(abs(score), at.MAX_STRAIN)
        z[at.STREAK + k], z[at.STRAIN + k] = longer if outlier else 0.0, heavier if outlier else 0.0
        jump = outlier & (abs(longer) >= at.JUMP_STREAK) & (heavier > at.JUMP_STRAIN)
        size = min(abs(error), 3 * deviation) if tested else abs(error)
        z[at.SCALE + k] = scale + (1.25 * size - scale) * pace

        z[at.GAINS + k], z[at.GAINS + LANES + k] = to_level * ordinary, to_slope * ordinary
        z[at.GAINS + 2 * LANES + k] = to_transient * ordinary
        opened = 3 * (doubt + noise) if jump else 0.0
        excess = 0.0 if jump else max(abs(score) / at.HUBER - 1, 0.0)
        to_level += opened
        precision = 1 / (doubt + opened + noise + excess * (noise + doubt / 2))
        move = min(error / steepness, 2 * max(adjusted - level, 0.0) + 3) * precision
        z[at.LEVEL + k] += to_level * move
        z[at.SLOPE + k] += to_slope * move
        z[at.TRANSIENT + k] += to_transient * move
        z[at.LL + k] += opened - to_level * precision * to_level
        z[at.LS + k] -= to_level * precision * to_slope
        z[at.LT + k] -= to_level * precision * to_transient
        z[at.SS + k] -= to_slope * precision * to_slope
        z[at.ST + k] -= to_slope * precision * to_transient
        z[at.TT + k] -= to_transient * precision * to_transient


@inlined
def _move(z: ndarray, start: int) -> None:
    for k in range(LANES):
        z[start + LANES + k] *= z[_DAMPING + k]
        z[start + k] += z[start + LANES + k]
        z[start + 2 * LANES + k] *= z[_PERSISTENCE + k]


@inlined
def _evolve(z: ndarray) -> None:
    _move(z, at.LEVEL)
    _move(z, at.PENDING)
    _move(z, at.PENDING + 3 * LANES)
    _move(z, at.PENDING + 6 * LANES)
    _move(z, at.PENDING + 9 * LANES)
    for k in range(LANES):
        damping, persistence, slope = z[_DAMPING + k], z[_PERSISTENCE + k], z[at.SLOPE + k]
        sinking = (z[at.LEVEL + k] + z[at.TRANSIENT + k] < 0) & (slope < 0)
        z[at.SLOPE + k] = 0.0 if sinking else slope
        ss, ls = z[at.SS + k] * damping * damping, z[at.LS + k] * damping
        st = z[at.ST + k] * damping * persistence
        z[at.LL + k] += 2 * ls + ss + z[_LEVEL_VARIANCE + k]
        z[at.LS + k], z[at.LT + k], z[at.ST + k] = ls + ss, z[at.LT + k] * persistence + st, st
        z[at.SS + k] = ss + z[_SLOPE_VARIANCE + k]
        z[at.TT + k] = z[at.TT + k] * persistence * persistence + z[_TRANSIENT_VARIANCE + k]


@inlined
def _observe(
    z: ndarray, rules: Rules, dynamics: Dynamics, steps: Steps, series: int, variant: int, time: int
) -> None:
    value, dispersion = steps.values[series, variant, time], SHIFT * steps.dispersion[series]
    effect = steps.effects[series, variant, time]
    full, count = steps.effects[series, steps.effects.shape[1] - 1, time], exp(value) - 1
    adjusted = log(1 + count / effect)
    if z[at.SEEN] == 0:
        _begin(z, dynamics, adjusted)
    _predict(z, effect)
    _score(z, rules, value, effect, full, dispersion)
    _update(z, value, adjusted, effect, dispersion)
    z[at.SEEN] += 1
    pace = max(1 / z[at.SEEN], min(full, 1.0) / at.TYPICAL_MEMORY)
    z[at.TYPICAL] += (log(1 + count / full) - z[at.TYPICAL]) * pace


@routine
def filter_variant(
    z: ndarray,
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    series: int,
    variant: int,
    shown: ndarray,
) -> None:
    widest_vectors()
    for k in range(LANES):
        z[_LEVEL_VARIANCE + k] = dynamics.level_variance[k]
        z[_SLOPE_VARIANCE + k], z[_DAMPING + k] = dynamics.slope_variance[k], dynamics.damping[k]
        z[_TRANSIENT_VARIANCE + k] = dynamics.transient_variance[k]
        z[_PERSISTENCE + k] = dynamics.persistence[k]
    for time in range(len(steps.places)):
        if steps.places[time] >= 0:
            for place in range(at.SHOWN):
                shown[series, steps.places[time], variant, place] = z[place]
        if time == steps.values.shape[2]:
            break
        if steps.restarts[series, time]:
            for place in range(at.WIDTH):
                z[place] = 0.0
        if (rules.first_step + time) % rules.quarter == 0:
            _issue(z)
        if not math.isnan(steps.values[series, variant, time]):
            _observe(z, rules, dynamics, steps, series, variant, time)
        if z[at.SEEN] > 0:
            _evolve(z)
