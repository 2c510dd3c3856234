"""Auto's paths: each lane of a job is a path, and all those of a job are of one series."""

import math
from itertools import pairwise
from typing import Any

from gputensor.kernels.auto.filter.layout import SHIFT
from gputensor.kernels.auto.knots import SCORES
from gputensor.kernels.auto.paths.definition import Shared
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.philox import Stream, open_stream, uniform_pair
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import cos_and_sin, expm1, log
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.launcher import Launcher

_INVERSE_STEPS = tuple(1 / (high - low) for low, high in pairwise(SCORES))
# From here on every float64 is whole, so adding it rounds.
_WHOLE = 2.0**52


@inlined
def _normal_pair(stream: Stream, block: int) -> tuple[Value, Value]:
    """Box and Muller's, which rejects nothing."""
    u, v = uniform_pair(stream, block)
    radius, (cosine, sine) = math.sqrt(-2 * log(u)), cos_and_sin((2 * v - 1) * math.pi)
    return radius * cosine, radius * sine


@inlined
def _count_at(knots: Array, score: Value) -> Value:
    value = fma((knots[1] - knots[0]) * _INVERSE_STEPS[0], score - SCORES[0], knots[0])
    for knot in range(1, len(SCORES) - 1):
        slope = (knots[knot + 1] - knots[knot]) * _INVERSE_STEPS[knot]
        value = where(score > SCORES[knot], fma(slope, score - SCORES[knot], knots[knot]), value)
    count = SHIFT * expm1(min(max(value, 0.0), 700.0))
    return min(where(count < _WHOLE, count + _WHOLE - _WHOLE, count), MAX_COUNT)


@jobs
def draw_paths(
    share: Share,
    response: Response,
    scales: Array,
    shared: Shared,
    knots: Array,
    counted: Array,
    key: Key,
    paths: Array,
    each: int,
    scratch: Array,
) -> None:
    """each: the jobs of a series. The scratch space only tells how many lanes they have."""
    for job in range(share.start, share.stop, share.step):
        series, samples = job // each, items_of(job % each, paths.shape[2], as_row(scratch[0]))
        seed, row, launch, _, _, _ = open_stream(key, series, 0)
        stream = Stream(seed, row, launch, samples, 0, 0.0)
        level = slope = transient = spare = 0.0
        for lead in range(paths.shape[1]):
            if lead % 2:
                surprise = spare
            else:
                surprise, spare = _normal_pair(stream, lead // 2)
            score = (surprise + level + transient) * scales[series, lead]
            slope = fma(surprise, response.slope[series], slope) * response.damping[series]
            level = fma(surprise, response.level[series], level) + slope
            transient = fma(surprise, response.transient[series], transient)
            transient *= response.persistence[series]
            for part in range(len(shared.loadings)):
                shock = read(shared.scores, (shared.groups[series, part], lead, samples))
                score = fma(shared.loadings[part, series, lead], shock, score)
            if counted[series]:
                score = _count_at(knots[series, lead], score)
            write(paths, (series, lead, samples), score)


def auto_paths(launcher: Launcher, *arguments: Any) -> None:
    *_, paths = arguments
    each = -(-paths.shape[2] // launcher.LANES)
    scratch = launcher.lane_scratch(1, [1], paths.device)
    launcher.run(draw_paths, len(paths) * each, *arguments, each, scratch)
