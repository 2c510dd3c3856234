"""Auto's paths: each lane of a job is a path, and all those of a job are of one series."""

import math
from itertools import pairwise
from typing import Any

from gputensor.kernels.auto.knots import SCORES
from gputensor.kernels.auto.paths.definition import Quantiles, Renewal, Shared
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import SHIFT
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.philox import Stream, open_stream, uniform_pair
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import cos_and_sin, exp, expm1, log
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.launcher import Launcher

_INVERSE_STEPS = tuple(1 / (high - low) for low, high in pairwise(SCORES))
# From here on every float64 is whole, so adding it rounds.
_WHOLE = 2.0**52
# Formula 26.2.17 of Abramowitz and Stegun, which is off by under 7.5e-8.
_TAIL_RATE = 0.2316419
_TAIL_TERMS = 1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530


@inlined
def _normal_pair(stream: Stream, block: int) -> tuple[Value, Value]:
    """Box and Muller's, which rejects nothing."""
    u, v = uniform_pair(stream, block)
    radius, (cosine, sine) = math.sqrt(-2 * log(u)), cos_and_sin((2 * v - 1) * math.pi)
    return radius * cosine, radius * sine


@inlined
def _normal_cdf(score: Value) -> Value:
    ratio = 1 / fma(abs(score), _TAIL_RATE, 1.0)
    terms = _TAIL_TERMS[0] * ratio
    for position in range(1, len(_TAIL_TERMS)):
        terms = (terms + _TAIL_TERMS[position]) * ratio
    tail = terms * exp(-0.5 * score * score) * (1 / math.sqrt(2 * math.pi))
    return where(score > 0, 1 - tail, tail)


@inlined
def _rounded(value: Value) -> Value:
    return where(value < _WHOLE, value + _WHOLE - _WHOLE, value)


@inlined
def _on_line(knots: Array, score: Value) -> Value:
    value = fma((knots[1] - knots[0]) * _INVERSE_STEPS[0], score - SCORES[0], knots[0])
    for knot in range(1, len(SCORES) - 1):
        slope = (knots[knot + 1] - knots[knot]) * _INVERSE_STEPS[knot]
        value = where(score > SCORES[knot], fma(slope, score - SCORES[knot], knots[knot]), value)
    return value


@inlined
def _in_histogram(levels: Array, edges: Array, member: Value, level: Value) -> Value:
    """By bisection. levels, edges: [histogram, edge]."""
    start, bins = member - member, levels.shape[1] - 1
    while bins > 1:
        half = bins // 2
        start = where(read(levels, (member, start + half)) < level, start + half, start)
        bins -= half
    below, above = read(levels, (member, start)), read(levels, (member, start + 1))
    low, high = read(edges, (member, start)), read(edges, (member, start + 1))
    share = min((level - below) / max(above - below, 1e-300), 1.0)
    return where(level > below, _rounded(fma(share, high - low, low)), 0.0)


@inlined
def _count_at(quantiles: Quantiles, series: int, lead: int, chosen: Value, score: Value) -> Value:
    knots, levels = quantiles.knots[series, lead], quantiles.levels[series, lead]
    value = score - score
    for line in range(len(knots)):
        if some(chosen == line):
            value = where(chosen == line, _on_line(knots[line], score), value)
    count = _rounded(SHIFT * expm1(min(max(value, 0.0), 700.0)))
    member = chosen - len(knots)
    resampled = (member >= 0) & (member < len(levels))
    if some(resampled):
        member, edges = where(resampled, member, member - member), quantiles.edges[series, lead]
        size = _in_histogram(levels, edges, member, _normal_cdf(score))
        count = where(resampled, size * quantiles.packs[series], count)
    return min(count, MAX_COUNT)


@jobs
def draw_paths(
    share: Share,
    response: Response,
    scales: Array,
    shared: Shared,
    quantiles: Quantiles,
    renewal: Renewal,
    key: Key,
    paths: Array,
    each: int,
    scratch: Array,
) -> None:
    """each: the jobs of a series. The scratch space only tells how many lanes they have."""
    members, longest = quantiles.passed.shape[2], renewal.hazards.shape[1] - 1
    for job in range(share.start, share.stop, share.step):
        series, samples = job // each, items_of(job % each, paths.shape[2], as_row(scratch[0]))
        seed, row, launch, _, _, _ = open_stream(key, series, 0)
        stream = Stream(seed, row, launch, samples, 0, 0.0)
        zeros = samples - samples
        choice, waited = uniform_pair(stream, 0)[0], zeros + renewal.waited[series]
        level = slope = transient = spare = spare_uniform = 0.0
        for lead in range(paths.shape[1]):
            if lead % 2:
                surprise, uniform = spare, spare_uniform
            else:
                surprise, spare = _normal_pair(stream, lead + 1)
                uniform, spare_uniform = uniform_pair(stream, lead + 2)
            score = (surprise + level + transient) * scales[series, lead]
            slope = fma(surprise, response.slope[series], slope) * response.damping[series]
            level = fma(surprise, response.level[series], level) + slope
            transient = fma(surprise, response.transient[series], transient)
            transient *= response.persistence[series]
            for part in range(len(shared.loadings)):
                shock = read(shared.scores, (shared.groups[series, part], lead, samples))
                score = fma(shared.loadings[part, series, lead], shock, score)

            chosen = zeros
            for member in range(members):
                chosen = where(choice > quantiles.passed[series, lead, member], chosen + 1, chosen)
            idle = uniform >= read(renewal.hazards, (series, waited)) * renewal.boosts[series, lead]
            waited = where(idle, min(waited + 1, longest), zeros)
            count = _count_at(quantiles, series, lead, chosen, score)
            write(paths, (series, lead, samples), where(idle & (chosen == members - 1), 0.0, count))


def auto_paths(launcher: Launcher, *arguments: Any) -> None:
    *_, paths = arguments
    each = -(-paths.shape[2] // launcher.LANES)
    scratch = launcher.lane_scratch(1, [1], paths.device)
    launcher.run(draw_paths, len(paths) * each, *arguments, each, scratch)
