"""Simulate whole paths."""

import math

from numba import int64

from gputensor.kernels.dglm.step.row import fill_row, places_of
from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import (
    BERNOULLI,
    POISSON,
    Array,
    Inputs,
    Law,
    Settings,
    State,
    Structure,
)
from gputensor.kernels.random.elementwise.scalar import negative_binomial, student_t
from gputensor.kernels.random.philox import Stream, open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, inlined, jobs
from gputensor.kernels.runtime.lanes.access import (
    as_row,
    items_of,
    lane,
    read,
    width,
    with_lane,
    write,
)
from gputensor.kernels.runtime.lanes.arithmetic import where


@inlined
def _draw(family: int, law: Law, place: int, stream: Stream) -> tuple[float, Stream]:
    """For one lane of the law."""
    first, second = lane(law.first, place), lane(law.second, place)
    if family == BERNOULLI:
        u, stream = uniform(stream)
        return (1.0 if u * (first + second) <= first else 0.0), stream
    if family == POISSON:
        return negative_binomial(first, second, stream)
    t, stream = student_t(first, stream)
    return lane(law.mean, place) + t * math.sqrt(second), stream


@jobs
def simulate_paths(
    share: Share,
    structure: Structure,
    settings: Settings,
    start: State,
    scratch: Array,
    inputs: Inputs,
    gate: Array,
    streams: Array,
    key: Key,
    paths: Array,
) -> None:
    """Each lane of a job fills one paths[series, :, sample]."""
    row, at, samples = as_row(scratch[share.worker]), places_of(start), paths.shape[2]
    for job in range(share.start, share.stop, share.step):
        path = items_of(job, len(paths) * samples, row)
        series = path // samples
        sample = path - series * samples
        fill_row(row, at, settings, start, series)
        rows, elements = read(streams, (series, 0)), read(streams, (series, 1)) + sample
        # How far each path's stream has come.
        blocks, spares = 0 * path, where(path < 0, 0.0, 0.0)
        for step in range(paths.shape[1]):
            law, variance = predict(structure, row, at, inputs, series, step)
            observed = read(gate, (series, step, sample))
            y = where(observed, 0.0, math.nan)
            for place in range(width(y)):
                if lane(y, place) == 0:
                    seed, own, launch, element, _, _ = open_stream(
                        key, lane(rows, place), lane(elements, place)
                    )
                    block, spare = int64(lane(blocks, place)), lane(spares, place)
                    stream = Stream(seed, own, launch, element, block, spare)
                    value, stream = _draw(structure.family, law, place, stream)
                    y, blocks = with_lane(y, place, value), with_lane(blocks, place, stream.block)
                    spares = with_lane(spares, place, stream.spare)
            write(paths, (series, step, sample), y)
            variance, surprise = update(structure, row, at, law, variance, y)
            evolve(structure, row, at, observed, variance, surprise)
