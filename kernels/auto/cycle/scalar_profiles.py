"""As `turns.py` and `profiles.py`, for one series and given the priors.

The discounted sums are recursions here, and a blur is taken as it is read. Each profile adds to
the row of effects.
"""

import math

from gputensor.kernels.auto.cycle import layout as at
from gputensor.kernels.auto.cycle.layout import Blurs, Form, Timing
from gputensor.kernels.auto.cycle.profiles import CAUTION, ENOUGH, FAINT, SCEPTICISM, SLOPE_BIAS
from gputensor.kernels.auto.cycle.scalar_residuals import as_effect, high_pass, weighted_mean
from gputensor.kernels.auto.cycle.turns import (
    LEAST_BLURRED_SUPPORT,
    LEAST_SUPPORT,
    SPIKE_PRIOR_WEIGHT,
)
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.random.special.elementary import expm1
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import as_row
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.kinds import Value


@routine
def _sum_other_turns(work: Array, form: Form, timing: Timing, values: Array, sums: Array) -> None:
    table, fading = as_row(work[at.TABLE]), math.exp(-1 / form.memory)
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


@routine
def _read_sums(
    form: Form, blurs: Blurs, blur: int, timing: Timing, sums: Array, read: Array
) -> None:
    """At each column."""
    for column in range(len(timing.cells)):
        phase = timing.phases[column]
        first, own = timing.cells[column] - phase, blur * form.phases + phase
        start, stop = blurs.starts[own], blurs.starts[own + 1]
        total = sums[first + blurs.phases[start]] * blurs.weights[start]
        for position in range(start + 1, stop):
            total = fma(sums[first + blurs.phases[position]], blurs.weights[position], total)
        read[column] = total


@inlined
def _clamp(value: Value, low: float, high: float) -> Value:
    return min(max(value, low), high)


@inlined
def _shrink(estimate: Value, precision: Value, prior: Array) -> tuple[Value, Value]:
    centre, between = prior[0], prior[1]
    oddness = (estimate - centre) * (estimate - centre) / (between + 1 / (precision + 1e-9))
    wider = between * max((3 + oddness) / 4, 1.0)
    variance = 1 / (precision + 1 / wider)
    return variance * (precision * estimate + centre / wider), variance


@inlined
def _noise(errors: Value, squares: Value, steps: Value) -> Value:
    steps += 1e-9
    lack = (ENOUGH / steps) * (ENOUGH / steps)
    worst = min(squares, errors * (1 + lack * lack))
    return (errors + SCEPTICISM * worst / steps) / (steps + SCEPTICISM) + 1e-9


@routine
def _products(weights: Array, said: Array, found: Array, steps: int) -> tuple[Value, Value, Value]:
    """The weighted sums of said², of said × found, and of found²."""
    size = match = squares = 0 * weights[0]
    for step in range(steps):
        size += weights[step] * (said[step] * said[step])
        match += weights[step] * said[step] * found[step]
        squares += weights[step] * (found[step] * found[step])
    return size, match, squares


@routine
def add_loaded(work: Array, form: Form, recency: Array, bands: int, prior: Array) -> None:
    """The row of means holds the shared effects."""
    shared, said, effects = as_row(work[at.MEANS]), as_row(work[at.SAID]), as_row(work[at.EFFECTS])
    precision, weights = as_row(work[at.WEIGHTS]), as_row(work[at.OWN_WEIGHTS])
    steps, seen, counted = len(recency), as_row(work[at.SEEN]), 0 * shared[0]
    high_pass(work, shared, steps, form.span, said)
    for step in range(steps):
        weights[step] = precision[step] * recency[step]
        counted += seen[step] * recency[step]
    size, match, squares = _products(weights, said, as_row(work[at.RELATIVE]), steps)
    loading = match / (size + TINY)
    noise = _noise(max(squares - loading * match, 0.0), squares, counted)
    if form.wanders:
        noise *= 6 if bands > 1 else 2
    loading, _ = _shrink(_clamp(loading, -2.0, 5.0), size / noise, prior)
    usual = max(weighted_mean(as_row(work[at.EXPECTED]), precision, steps), 1e-3)
    slope = -expm1(-usual) * _clamp(loading, 0.0, 3.0)
    for column in range(steps + form.phases):
        effects[column] += max(as_effect(usual, slope * shared[column]), -4.0)


@routine
def _long_run_square(work: Array, errors: Array, steps: int, block: int) -> Value:
    weights, totals = as_row(work[at.OWN_WEIGHTS]), as_row(work[at.RUNNING_TOTAL])
    totals[0] = square = 0 * errors[0]
    for step in range(steps):
        totals[step + 1] = totals[step] + math.sqrt(weights[step]) * errors[step]
    for start in range(steps - block + 1):
        window = totals[start + block] - totals[start]
        square += window * window
    return square / block


@routine
def _find_band(
    work: Array, form: Form, bands: Array, band: int, blurs: Blurs, timing: Timing
) -> None:
    """Its means and their support."""
    means, support = as_row(work[at.MEANS]), as_row(work[at.SUPPORT])
    own, coarse = as_row(work[at.BAND_MEANS + band]), bands[band, at.COARSE]
    _read_sums(form, blurs, band, timing, as_row(work[at.SUM_RELATIVE]), own)
    _read_sums(form, blurs, band, timing, as_row(work[at.SUM_WEIGHTS]), support)
    coarser, columns = as_row(work[at.BAND_MEANS + max(coarse, 0)]), len(timing.cells)
    least = LEAST_BLURRED_SUPPORT if bands[band, at.BLURRED] else LEAST_SUPPORT
    for column in range(columns):
        own[column] /= support[column] + TINY
        detail = own[column] if coarse < 0 else own[column] - coarser[column]
        means[column] = where(support[column] > least, detail, 0.0)
    if not form.spiky:
        return
    precision, relative = as_row(work[at.WEIGHTS]), as_row(work[at.RELATIVE])
    sizes, steps = as_row(work[at.SAID]), len(timing.slips)
    for step in range(steps):
        sizes[step] = math.sqrt(precision[step]) * abs(relative[step])
    deviation = 1.25 * weighted_mean(sizes, as_row(work[at.SEEN]), steps)
    inverse = 1 / (deviation * deviation + TINY)
    for column in range(columns):
        evidence = means[column] * means[column] * support[column] * inverse
        means[column] *= evidence / (evidence + SPIKE_PRIOR_WEIGHT)


@routine
def _share_of_band(work: Array, form: Form, band: Array, recency: Array, prior: Array) -> Value:
    """How much of its means the other turns bear out."""
    means, support = as_row(work[at.MEANS]), as_row(work[at.SUPPORT])
    precision, derivative = as_row(work[at.WEIGHTS]), as_row(work[at.DERIVATIVE])
    said, found, weights = (
        as_row(work[at.SAID]),
        as_row(work[at.FOUND]),
        as_row(work[at.OWN_WEIGHTS]),
    )
    steps, seen = len(recency), as_row(work[at.SEEN])
    counted = present = 0 * means[0]
    for step in range(steps):
        judged = recency[step] * support[step] / (support[step] + precision[step] + TINY)
        noisier = 1 + (1 - derivative[step]) * max(means[step], 0.0)
        weights[step] = precision[step] * judged / noisier
        counted += seen[step] * judged
        present += seen[step]
    high_pass(work, means, steps, band[at.SPAN], said)
    high_pass(work, as_row(work[at.RELATIVE]), steps, band[at.SPAN], found)
    size, match, squares = _products(weights, said, found, steps)
    share = match / (size + TINY)
    for step in range(steps):
        found[step] -= share * said[step]
    errors = min(
        _long_run_square(work, found, steps, band[at.BLOCK]),
        _long_run_square(work, as_row(work[at.BEYOND]), steps, band[at.BLOCK]),
    )
    if form.wanders:
        chance = SLOPE_BIAS / max(present - form.phases, 2.0)
        share = (share - chance) / (1 - chance)
    share, variance = _shrink(share, size / (2 * _noise(errors, squares, counted)), prior)
    share = _clamp(share, 0.0, 1.0)
    cube = share * share * share
    return _clamp(share + math.sqrt(variance) * (cube * cube - CAUTION * (1 - share)), 0.0, 1.0)


@routine
def _sum_turns(work: Array, form: Form, timing: Timing) -> None:
    relative, precision = as_row(work[at.RELATIVE]), as_row(work[at.WEIGHTS])
    expected, derivative = as_row(work[at.EXPECTED]), as_row(work[at.DERIVATIVE])
    values, steps = as_row(work[at.SAID]), len(timing.slips)
    for step in range(steps):
        values[step] = precision[step] * relative[step]
    _sum_other_turns(work, form, timing, values, as_row(work[at.SUM_RELATIVE]))
    _sum_other_turns(work, form, timing, precision, as_row(work[at.SUM_WEIGHTS]))
    for step in range(steps):
        values[step] = precision[step] / derivative[step]
    _sum_other_turns(work, form, timing, values, as_row(work[at.SUM_FLAT]))
    for step in range(steps):
        values[step] *= expected[step]
    _sum_other_turns(work, form, timing, values, as_row(work[at.SUM_EXPECTED]))


@routine
def add_own(
    work: Array, form: Form, bands: Array, blurs: Blurs, timing: Timing, priors: Array
) -> None:
    """priors: those of the bands."""
    relative, beyond = as_row(work[at.RELATIVE]), as_row(work[at.BEYOND])
    means, support = as_row(work[at.MEANS]), as_row(work[at.SUPPORT])
    totals, weights = as_row(work[at.SUM_RELATIVE]), as_row(work[at.SUM_WEIGHTS])
    changes, cells, steps = as_row(work[at.CHANGES]), timing.cells, len(timing.slips)
    _sum_turns(work, form, timing)
    for step in range(steps):
        beyond[step] = relative[step] - totals[cells[step]] / (weights[cells[step]] + TINY)
    for band in range(len(bands)):
        _find_band(work, form, bands, band, blurs, timing)
        share = _share_of_band(work, form, bands[band], timing.recency, priors[band])
        error_variance = (weighted_mean(support, as_row(work[at.OWN_WEIGHTS]), steps) + 1e-9) * (
            1 - share
        )
        for column in range(len(cells)):
            kept = support[column] * share
            change = means[column] * kept / (kept + error_variance + TINY)
            changes[column] = changes[column] + change if band else change
            if column < steps:
                relative[column] -= change

    expected, flat, effects = (
        as_row(work[at.SAID]),
        as_row(work[at.FOUND]),
        as_row(work[at.EFFECTS]),
    )
    coarse = bands[len(bands) - 1, at.COARSE]
    blur = len(bands) if coarse < 0 else coarse
    _read_sums(form, blurs, blur, timing, weights, support)
    _read_sums(form, blurs, blur, timing, as_row(work[at.SUM_EXPECTED]), expected)
    _read_sums(form, blurs, blur, timing, as_row(work[at.SUM_FLAT]), flat)
    for column in range(len(cells)):
        inverse = 1 / (flat[column] + TINY)
        usual, change = expected[column] * inverse, changes[column] * support[column] * inverse
        effects[column] += as_effect(usual, change) * usual / (usual + FAINT)
