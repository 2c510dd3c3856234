"""As `smoothing.py` and `residuals.py`. `work` holds the rows that `layout.py` names."""

from gputensor.kernels.auto.cycle import layout as at
from gputensor.kernels.auto.cycle.residuals import MIN_FACTOR
from gputensor.kernels.auto.cycle.smoothing import FALLBACK
from gputensor.kernels.auto.scale import SHIFT, TINY
from gputensor.kernels.random.special.elementary import exp, expm1, log, log1p
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import as_row
from gputensor.kernels.runtime.lanes.kinds import Value


@routine
def weighted_mean(values: Array, weights: Array, steps: int) -> Value:
    total, weight = values[0] * weights[0], weights[0]
    for step in range(1, steps):
        total += values[step] * weights[step]
        weight += weights[step]
    return total / (weight + TINY)


@routine
def local_mean(
    work: Array, values: Array, weights: Array, steps: int, span: int, sloped: bool, means: Array
) -> None:
    """`means` may be the values' own row."""
    totals, running = as_row(work[at.RUNNING_TOTAL]), as_row(work[at.RUNNING_WEIGHT])
    span, totals[0], running[0] = min(span, steps), 0.0, 0.0
    for step in range(steps):
        totals[step + 1] = totals[step] + values[step] * weights[step]
        running[step + 1] = running[step] + weights[step]
    fallback = FALLBACK * (totals[steps] / (running[steps] + TINY))
    last, half = steps - span, span // 2
    for start in range(last + 1):  # each window's mean takes the place of its first total
        weight = running[start + span] - running[start] + FALLBACK
        totals[start] = (totals[start + span] - totals[start] + fallback) / weight
    for start in range(steps - 2 * half):
        means[half + start] = totals[start] if span % 2 else (totals[start + 1] + totals[start]) / 2
    apart = min(span, last)
    trust = 1 / (apart + span / 8) if sloped else 0.0
    rising, ending = totals[apart] - totals[0], totals[last] - totals[last - apart]
    for step in range(half):
        beyond = (span - 1) / 2 - step
        means[step] = totals[0] - rising * trust * beyond
        means[steps - 1 - step] = totals[last] + ending * trust * beyond


@routine
def high_pass(work: Array, values: Array, steps: int, span: int, result: Array) -> None:
    """By the residuals' weights. `result` must be another row than the values'."""
    if span:
        local_mean(work, values, as_row(work[at.WEIGHTS]), steps, span, False, result)
    for step in range(steps):
        result[step] = values[step] - result[step] if span else values[step]


@routine
def find_level(work: Array, dispersion: Value, steps: int, span: int) -> None:
    """Also sets the factors, from the effects found before."""
    values, seen, trust = as_row(work[at.VALUES]), as_row(work[at.SEEN]), as_row(work[at.TRUST])
    factors, before = as_row(work[at.FACTORS]), as_row(work[at.BEFORE])
    level, weights = as_row(work[at.LEVEL]), as_row(work[at.WEIGHTS])
    for step in range(steps):
        factors[step] = exp(before[step])
        level[step] = log1p(expm1(values[step]) / factors[step])
        weights[step] = seen[step] * factors[step]
    usual = SHIFT * dispersion * expm1(weighted_mean(level, weights, steps))
    for step in range(steps):
        weights[step] = trust[step] * factors[step] * (1 + usual) / (1 + usual * factors[step])
    local_mean(work, level, weights, steps, span, True, level)
    for step in range(steps):
        level[step] = expm1(max(level[step], 0.0))


@routine
def find_residuals(work: Array, dispersion: Value, steps: int, relative: Array) -> None:
    """Around the level times the factors."""
    values, seen, trust = as_row(work[at.VALUES]), as_row(work[at.SEEN]), as_row(work[at.TRUST])
    level, factors = as_row(work[at.LEVEL]), as_row(work[at.FACTORS])
    expected, derivative = as_row(work[at.EXPECTED]), as_row(work[at.DERIVATIVE])
    weights = as_row(work[at.WEIGHTS])
    for step in range(steps):
        rate = level[step] * factors[step]
        expected[step], derivative[step] = log1p(rate), max(rate / (1 + rate), 1e-4)
        relative[step] = (values[step] - expected[step]) / derivative[step]
        weights[step] = trust[step] * rate / (1 + SHIFT * dispersion * rate)
    scale = 1 / (weighted_mean(weights, seen, steps) + TINY)
    for step in range(steps):
        weights[step] *= scale


@inlined
def as_effect(expected: Value, change: Value) -> Value:
    expected = max(expected, 1e-4)
    return log(max(expm1(min(expected + change, 700.0)) / expm1(expected), MIN_FACTOR))
