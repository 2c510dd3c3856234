"""As `residuals.py`, `turns.py` and `profiles.py`, for one series and given the priors.

The discounted sums are recursions here, and a blur is taken as it is read.
"""

import math

from gputensor.kernels.auto.cycle import profiles
from gputensor.kernels.auto.cycle.layout import Blur, Form, Rows, Timing
from gputensor.kernels.auto.cycle.residuals import LEAST_COUNT, OFF_SEASON
from gputensor.kernels.auto.cycle.smoothing import FALLBACK
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.kinds import Value


@inlined
def _clamp(value: Value, low: float, high: float) -> Value:
    return min(max(value, low), high)


@routine
def _weighted_mean(values: Array, weights: Array, steps: int) -> Value:
    total, weight = values[0] * weights[0], weights[0]
    for step in range(1, steps):
        total += values[step] * weights[step]
        weight += weights[step]
    return total / (weight + TINY)


@routine
def _local_mean(rows: Rows, values: Array, steps: int, span: int, sloped: bool, out: Array) -> None:
    """By the row of weights. `out` may be the values' own row."""
    totals, masses = rows.totals, rows.masses
    span, totals[0], masses[0] = min(span, steps), 0.0, 0.0
    for step in range(steps):
        totals[step + 1] = totals[step] + values[step] * rows.weights[step]
        masses[step + 1] = masses[step] + rows.weights[step]
    fallback = FALLBACK * (totals[steps] / (masses[steps] + TINY))
    last, half = steps - span, span // 2
    for start in range(last + 1):  # each window's mean takes the place of its first total
        weight = masses[start + span] - masses[start] + FALLBACK
        totals[start] = (totals[start + span] - totals[start] + fallback) / weight
    for start in range(steps - 2 * half):
        out[half + start] = totals[start] if span % 2 else (totals[start + 1] + totals[start]) / 2
    apart = min(span, last)
    rising, ending = totals[apart] - totals[0], totals[last] - totals[last - apart]
    for step in range(half):
        out[step], out[steps - 1 - step] = totals[0], totals[last]
        if sloped:
            beyond = ((span - 1) / 2 - step) / (apart + span / 8)
            out[step] += max(-rising * beyond, -totals[0] / 2)
            out[steps - 1 - step] += max(ending * beyond, -totals[last] / 2)


@routine
def find_residuals(rows: Rows, dispersion: Value, steps: int, span: int) -> None:
    usual = dispersion * _weighted_mean(rows.y, rows.trust, steps)
    for step in range(steps):
        factor = rows.before[step] * rows.found[step]
        rows.relative[step] = rows.y[step] / factor
        rows.weights[step] = rows.trust[step] * factor * (1 + usual) / (1 + usual * factor)
    _local_mean(rows, rows.relative, steps, span, True, rows.relative)
    for step in range(steps):
        level, factor = max(rows.relative[step], 0.0), rows.before[step] * rows.found[step]
        unit = level * max(factor, OFF_SEASON)
        rows.relative[step] = (rows.y[step] - level * factor) / (unit + LEAST_COUNT)
        rows.weights[step] = rows.trust[step] * unit / (1 + dispersion * unit)
    scale = 1 / (_weighted_mean(rows.weights, rows.seen, steps) + TINY)
    for step in range(steps):
        rows.weights[step] *= scale


@routine
def _slope(
    rows: Rows, pattern: Array, steps: int, block: int, blurred: bool
) -> tuple[Value, Value]:
    size = match = counted = noise = rows.totals[0] = 0 * pattern[0]
    for step in range(steps):
        noisier = max(1 + pattern[step] * blurred, profiles.LEAST_NOISE)
        weight = rows.masses[step] = rows.weights[step] * rows.judged[step] / (noisier * noisier)
        size += weight * (pattern[step] * pattern[step])
        match += weight * pattern[step] * rows.relative[step]
        counted += rows.judged[step]
    slope, block = match / (size + TINY), min(block, steps)
    for step in range(steps):
        error = rows.relative[step] - slope * pattern[step]
        error *= math.sqrt(rows.masses[step])
        rows.totals[step + 1] = rows.totals[step] + error
    for start in range(steps - block + 1):
        window = rows.totals[start + block] - rows.totals[start]
        noise += window * window
    precision = size * max(counted - profiles.FITTED, 0.0) / (2 * (noise / block + 1e-9))
    return _clamp(slope, -2.0, 5.0), precision


@inlined
def _shrink(slope: Value, precision: Value, prior: Array) -> tuple[Value, Value]:
    centre, between = prior[0], prior[1]
    oddness = (slope - centre) * (slope - centre) / (between + 1 / (precision + 1e-9))
    wider = between * max((3 + oddness) / 4, 1.0)
    variance = 1 / (precision + 1 / wider)
    return variance * (precision * slope + centre / wider), variance


@routine
def _high_pass(rows: Rows, values: Array, steps: int, span: int) -> None:
    """Into the row `said`."""
    _local_mean(rows, values, steps, span, False, rows.said)
    for step in range(steps):
        rows.said[step] = values[step] - rows.said[step]


@routine
def apply_loaded(rows: Rows, form: Form, recency: Array, prior: Array) -> None:
    """The pattern is that of the series' group."""
    steps = len(recency)
    _high_pass(rows, rows.pattern, steps, form.span)
    for step in range(steps):
        rows.judged[step] = rows.seen[step] * recency[step]
    slope, precision = _slope(rows, rows.said, steps, form.block, False)
    loading = _clamp(_shrink(slope, precision, prior)[0], 0.0, 3.0)
    for column in range(steps + form.phases):
        rows.found[column] *= max(1 + loading * rows.pattern[column], profiles.MIN_LOADED)


@routine
def _of_others(
    rows: Rows, form: Form, blur: Blur, timing: Timing, values: Array, out: Array
) -> None:
    """`out` may be the values' own row."""
    table, sums, fading = rows.totals, rows.masses, math.exp(-1 / form.memory)
    phases, cells, gap = form.phases, form.turns * form.phases, form.gap * form.phases
    for cell in range(cells + phases):
        table[cell] = sums[cell] = 0.0
    for step in range(len(timing.slips)):
        slip = timing.slips[step]
        table[timing.cells[step]] += values[step] * (1 - slip)
        if slip:
            table[timing.beside[step]] += values[step] * slip
    for first in range(0, cells, phases):
        for phase in range(phases):
            sums[cells + phase] = fma(sums[cells + phase], fading, table[first + phase])
    for cell in range(gap, cells):
        sums[cell] = fma(sums[cell - phases], fading, table[cell - gap])
    for cell in range(cells - 1, gap - 1, -1):
        table[cell] = fma(table[cell + phases], fading, table[cell])
        sums[cell - gap] += table[cell]
    for column in range(len(timing.cells)):
        phase = timing.phases[column]
        first, start = timing.cells[column] - phase, blur.starts[phase]
        total = sums[first + blur.phases[start]] * blur.weights[start]
        for position in range(start + 1, blur.starts[phase + 1]):
            total = fma(sums[first + blur.phases[position]], blur.weights[position], total)
        out[column] = total


@routine
def apply_own(rows: Rows, form: Form, blur: Blur, timing: Timing, prior: Array) -> None:
    pattern, support = rows.pattern, rows.support
    steps, columns = len(timing.slips), len(timing.cells)
    for step in range(steps):
        pattern[step] = rows.weights[step] * rows.relative[step]
        rows.judged[step] = pattern[step] * rows.relative[step]
    noise = _weighted_mean(rows.judged, rows.seen, steps) + TINY
    _of_others(rows, form, blur, timing, pattern, pattern)
    _of_others(rows, form, blur, timing, rows.weights, support)
    for column in range(columns):
        mean = pattern[column] / (support[column] + TINY)
        if form.spiky:
            evidence = mean * pattern[column]
            mean *= evidence / (evidence + profiles.SPIKE_PRIOR_WEIGHT * noise)
        pattern[column] = mean
    present = 0 * noise
    for step in range(steps):
        present += rows.seen[step]
        judged = support[step] / (support[step] + rows.weights[step] + TINY)
        rows.judged[step] = rows.seen[step] * timing.recency[step] * judged

    if form.detail:
        _high_pass(rows, rows.relative, steps, form.detail)
        for step in range(steps):
            rows.relative[step] = rows.said[step]
        _high_pass(rows, pattern, steps, form.detail)
    said = rows.said if form.detail else pattern
    slope, precision = _slope(rows, said, steps, form.block, form.blurred)
    chance = profiles.SLOPE_BIAS * form.wanders / max(present - form.phases, 2.0)
    share, variance = _shrink((slope - chance) / (1 - chance), precision, prior)
    share = _clamp(share, 0.0, 1.0)
    pull = (share * share * share) * (share * share * share) - profiles.CAUTION * (1 - share)
    share = _clamp(share + math.sqrt(variance) * pull, 0.0, 1.0)
    for step in range(steps):
        rows.judged[step] *= rows.weights[step]
    inverse = 1 / (_weighted_mean(support, rows.judged, steps) + 1e-9)
    for column in range(columns - 1, -1, -1):  # the next turn's come first, as steps may take them
        kept = share * min(support[column] * inverse, 1.0)
        pattern[column] *= kept / (kept + (1 - share) + TINY)
        seen, own = support[column] > profiles.LEAST_SUPPORT, pattern[steps + timing.phases[column]]
        rows.found[column] *= max(1 + where(seen, pattern[column], own), profiles.MIN_OWN)
