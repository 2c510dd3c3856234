"""The filters of one variant of one series, side by side in lanes.

`z` has a position for each field of the state, and then for the dynamics and this step's
predictions.
`common` holds the field that all the filters share.
"""

import math
from typing import NamedTuple

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.layout import LANES, QUARTERS, SHIFT, Dynamics, Rules, Steps
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import read, write
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.kinds import Value

LEVEL, SLOPE, TRANSIENT, GAINS, LOSSES, SQUARES, POISSON, EXPOSURE, COMMON, SHOWN = (
    start // LANES
    for start in (
        at.LEVEL,
        at.SLOPE,
        at.TRANSIENT,
        at.GAINS,
        at.LOSSES,
        at.SQUARES,
        at.POISSON,
        at.EXPOSURE,
        at.COUNTS,
        at.SHOWN,
    )
)
SCALE, STREAK, STRAIN, LL, LS, LT, SS, ST, TT, PENDING = range(SHOWN, at.PENDING // LANES + 1)
FIELDS = at.WIDTH // LANES
(
    LEVEL_VARIANCE,
    SLOPE_VARIANCE,
    DAMPING,
    TRANSIENT_VARIANCE,
    PERSISTENCE,
    FIRST_SLOPE_VARIANCE,
    CLAMPED,
    PLAIN_RATE,
    EXPECTED,
    DERIVATIVE,
    SHORTFALL,
    COUNTING,
    ROW_LENGTH,
) = range(FIELDS, FIELDS + 13)
COUNTS, WEIGHTS, ISSUED, SEEN, TYPICAL = (
    position - at.COUNTS for position in (at.COUNTS, at.WEIGHTS, at.ISSUED, at.SEEN, at.TYPICAL)
)


@inlined
def _begin(z: Array, adjusted: float) -> None:
    z[LEVEL], z[LL], z[SS] = adjusted, at.DIFFUSE, z[FIRST_SLOPE_VARIANCE]
    z[TT] = z[TRANSIENT_VARIANCE] / (1 - z[PERSISTENCE] * z[PERSISTENCE])


@inlined
def _issue(z: Array, common: Array) -> None:
    for position in range(FIELDS - 1, PENDING + 2, -1):
        z[position] = z[position - 3]
    for position in range(3):
        z[PENDING + position] = z[LEVEL + position]
    for quarter in range(QUARTERS - 1, 0, -1):
        common[ISSUED + quarter] = common[ISSUED + quarter - 1]
    common[ISSUED] = 1.0 if common[SEEN] >= at.UNSCORED else 0.0


@inlined
def _predict(z: Array, effect: float) -> None:
    level = min(max(z[LEVEL] + z[TRANSIENT], 0.0), at.MAX_LEVEL)
    plain = exp(level) - 1
    rate = plain * effect
    shortfall = 1 / (1 + rate)
    z[CLAMPED], z[PLAIN_RATE], z[SHORTFALL], z[EXPECTED] = level, plain, shortfall, log(1 + rate)
    z[DERIVATIVE] = effect * (1 + plain) * shortfall
    z[COUNTING] = rate * shortfall * shortfall / SHIFT * (1 - 0.2 * shortfall)


class _Count(NamedTuple):
    value: float
    softness: float
    loss_weight: float
    square_weight: float


@inlined
def _record(z: Array, common: Array, rules: Rules, record: int, start: int, count: _Count) -> None:
    """start: where the forecast's level, slope and transient lie."""
    value, softness, loss_weight, square_weight = count
    inverse = 1 / (common[WEIGHTS + record] + 1e-9)
    floor = 16 * (softness * softness) * (softness * softness)
    level = max(z[start] + z[start + 2], 0.0)
    error = value - max(z[EXPECTED] + z[DERIVATIVE] * (level - z[CLAMPED]), 0.0)
    limit = at.MAX_SQUARE * (z[SQUARES + record] * inverse + z[COUNTING]) + floor
    limit = where(common[COUNTS + record] > at.UNTESTED, limit, 1e9)
    loss = loss_weight * error * error / (abs(error) + softness)
    z[LOSSES + record] = z[LOSSES + record] * rules.loss_memory + loss
    square = square_weight * min(error * error, limit)
    z[SQUARES + record] = z[SQUARES + record] * rules.square_memory + square
    common[COUNTS + record] = common[COUNTS + record] * rules.loss_memory + 1
    common[WEIGHTS + record] = common[WEIGHTS + record] * rules.square_memory + square_weight


@inlined
def _score(z: Array, common: Array, rules: Rules, effect: float, count: _Count) -> None:
    if common[SEEN] >= at.UNSCORED:
        _record(z, common, rules, 0, LEVEL, count)
        share, weight = z[PLAIN_RATE] * effect * z[SHORTFALL], count.square_weight
        z[POISSON] = z[POISSON] * rules.square_memory + weight * z[COUNTING]
        z[EXPOSURE] = z[EXPOSURE] * rules.square_memory + weight * share
    for quarter in range(QUARTERS):
        if common[ISSUED + quarter] > 0:
            _record(z, common, rules, 1 + quarter, PENDING + 3 * quarter, count)


@inlined
def _update(
    z: Array, seen: float, value: float, adjusted: float, effect: float, dispersion: float
) -> None:
    tested, pace = seen >= at.UNTESTED, 1 / min(seen, at.SCALE_MEMORY) if seen > 0 else 0.0
    level, plain, derivative = z[CLAMPED], z[PLAIN_RATE], z[DERIVATIVE]
    error = value - z[EXPECTED] + derivative * (level - (z[LEVEL] + z[TRANSIENT]))
    noise = (1 + dispersion * plain * effect) / ((1 + dispersion * plain) * effect)
    to_level, to_slope, to_transient = z[LL] + z[LT], z[LS] + z[ST], z[LT] + z[TT]
    variance = to_level + to_transient
    ordinary, scale, shortfall = 1 / (variance + 1), z[SCALE], z[SHORTFALL]

    spread = (scale * derivative) * (scale * derivative) * (variance + noise) * ordinary
    deviation = math.sqrt(spread + z[COUNTING]) + 0.35 * shortfall * shortfall * shortfall
    score = where(tested, error / deviation, 0.0)
    outlier = (abs(score) > at.OUTLIER) & (score * z[STREAK] >= 0)
    longer = z[STREAK] + where(score > 0, 1.0, -1.0)
    heavier = z[STRAIN] + min(abs(score), at.MAX_STRAIN)
    z[STREAK], z[STRAIN] = where(outlier, longer, 0.0), where(outlier, heavier, 0.0)
    jump = outlier & (abs(longer) >= at.JUMP_STREAK) & (heavier > at.JUMP_STRAIN)
    size = where(tested, min(abs(error), 3 * deviation), abs(error))
    z[SCALE] = scale + (1.25 * size - scale) * pace

    z[GAINS], z[GAINS + 1] = to_level * ordinary, to_slope * ordinary
    z[GAINS + 2] = to_transient * ordinary
    opened = where(jump, 3 * (variance + noise), 0.0)
    excess = where(jump, 0.0, max(abs(score) / at.HUBER - 1, 0.0))
    to_level += opened
    precision = 1 / (variance + opened + noise + excess * (noise + variance / 2))
    move = min(error / derivative, 2 * max(adjusted - level, 0.0) + 3) * precision
    z[LEVEL] += to_level * move
    z[SLOPE] += to_slope * move
    z[TRANSIENT] += to_transient * move
    z[LL] += opened - to_level * precision * to_level
    z[LS] -= to_level * precision * to_slope
    z[LT] -= to_level * precision * to_transient
    z[SS] -= to_slope * precision * to_slope
    z[ST] -= to_slope * precision * to_transient
    z[TT] -= to_transient * precision * to_transient


@inlined
def _move(z: Array, start: int) -> None:
    z[start + 1] *= z[DAMPING]
    z[start] += z[start + 1]
    z[start + 2] *= z[PERSISTENCE]


@inlined
def _evolve(z: Array) -> None:
    _move(z, LEVEL)
    for quarter in range(QUARTERS):
        _move(z, PENDING + 3 * quarter)
    damping, persistence = z[DAMPING], z[PERSISTENCE]
    z[SLOPE] = where((z[LEVEL] + z[TRANSIENT] < 0) & (z[SLOPE] < 0), 0.0, z[SLOPE])
    ss, ls, st = z[SS] * damping * damping, z[LS] * damping, z[ST] * damping * persistence
    z[LL] += 2 * ls + ss + z[LEVEL_VARIANCE]
    z[LS], z[LT], z[ST], z[SS] = ls + ss, z[LT] * persistence + st, st, ss + z[SLOPE_VARIANCE]
    z[TT] = z[TT] * persistence * persistence + z[TRANSIENT_VARIANCE]


@inlined
def _observe(
    z: Array, common: Array, rules: Rules, steps: Steps, series: int, variant: int, time: int
) -> None:
    value, dispersion = steps.values[series, variant, time], SHIFT * steps.dispersion[series]
    effect = steps.effects[series, variant, time]
    full, count = steps.effects[series, steps.effects.shape[1] - 1, time], exp(value) - 1
    adjusted, usual = log(1 + count / effect), exp(common[TYPICAL]) - 1
    if common[SEEN] == 0:
        _begin(z, adjusted)
    _predict(z, effect)
    root = math.sqrt(1 + usual * full)
    weight = root * full * (1 + dispersion * usual) / (1 + dispersion * usual * full)
    _score(z, common, rules, effect, _Count(value, at.SOFTNESS / root, math.sqrt(full), weight))
    _update(z, common[SEEN], value, adjusted, effect, dispersion)
    common[SEEN] += 1
    pace = max(1 / common[SEEN], min(full, 1.0) / at.TYPICAL_MEMORY)
    common[TYPICAL] += (log(1 + count / full) - common[TYPICAL]) * pace


@inlined
def _store(z: Array, common: Array, lanes: Value, fields: int, target: Array) -> None:
    z[COMMON] = read(common, (lanes,))
    for field in range(fields):
        write(target, (field * LANES + lanes,), z[field])


@inlined
def filter_variant(
    z: Array,
    common: Array,
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    own: tuple[int, int, Value],
    state: Array,
    after: Array,
    shown: Array,
) -> None:
    """own: the series, the variant, and which of the dynamics the lanes hold."""
    series, variant, lanes = own
    for field in range(FIELDS):
        z[field] = read(state, (series, variant, field * LANES + lanes))
    for field in range(len(dynamics)):
        z[LEVEL_VARIANCE + field] = read(dynamics[field], (lanes,))
    for position in range(LANES):
        common[position] = state[series, variant, at.COUNTS + position]
    for time in range(len(steps.positions)):
        if steps.positions[time] >= 0:
            _store(z, common, lanes, SHOWN, shown[series, steps.positions[time], variant])
        if time == steps.values.shape[2]:
            break
        if steps.restarts[series, time]:
            for field in range(FIELDS):
                z[field] = 0.0
            for position in range(LANES):
                common[position] = 0.0
        if (rules.first_step + time) % rules.quarter == 0:
            _issue(z, common)
        if not math.isnan(steps.values[series, variant, time]):
            _observe(z, common, rules, steps, series, variant, time)
        if common[SEEN] > 0:
            _evolve(z)
    _store(z, common, lanes, FIELDS, after[series, variant])
