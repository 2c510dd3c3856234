"""The path simulator: each lane of a job is a path."""

import math
from typing import Any

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.step.row import fill_row, offsets_of, row_length
from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import Inputs, Predictive, Settings, State, Structure
from gputensor.kernels.random import philox
from gputensor.kernels.random.elementwise import scalar as distributions
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import exp_or_infinity
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.lanes.access import (
    as_row,
    items_of,
    lane,
    read,
    width,
    with_lane,
    write,
)
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@inlined
def _draw_alone(
    family: int, predictive: Predictive, position: int, stream: Stream
) -> tuple[float, Stream]:
    """For one lane of the distribution."""
    first, second = lane(predictive.first, position), lane(predictive.second, position)
    if family == types.POISSON:
        return distributions.negative_binomial(first, second, stream)
    t, stream = distributions.student_t(first, stream)
    return lane(predictive.mean, position) + t * math.sqrt(second), stream


@inlined
def _draw(
    family: int, predictive: Predictive, observed: Value, streams: Stream
) -> tuple[Value, Stream]:
    """NaN where nothing is observed. The draws that take just one uniform are made together."""
    y, mean, together = where(observed, 0.0, math.nan), predictive.second, observed
    if family == types.POISSON:
        mean = exp_or_infinity(predictive.second)
        together &= distributions.is_short_walk(predictive.first, mean)
    elif family != types.BERNOULLI:
        together &= False
    u, streams = philox.uniform_where(together, streams)
    if family == types.BERNOULLI:
        success = u * (predictive.first + predictive.second) <= predictive.first
        return where(success, y + 1, y), streams
    if some(together):
        y = where(together, distributions.walk_negative_binomial(u, predictive.first, mean), y)
    alone = observed ^ together
    if some(alone):
        for position in range(width(y)):
            if lane(alone, position):
                stream = philox.stream_in(streams, position)
                value, stream = _draw_alone(family, predictive, position, stream)
                y = with_lane(y, position, value)
                streams = philox.with_stream(streams, position, stream)
    return y, streams


@long_jobs
def simulate_paths(
    share: Share,
    structure: Structure,
    settings: Settings,
    start: State,
    inputs: Inputs,
    gate: Array,
    streams: Array,
    key: Key,
    paths: Array,
    scratch: Array,
) -> None:
    """Each lane of a job fills one paths[series, :, sample]."""
    row, at, samples = as_row(scratch[share.worker]), offsets_of(start), paths.shape[2]
    for job in range(share.start, share.stop, share.step):
        path = items_of(job, len(paths) * samples, row)
        series = path // samples
        sample = path - series * samples
        fill_row(row, at, settings, start, series)
        rows, elements = read(streams, (series, 0)), read(streams, (series, 1)) + sample
        draws = philox.open_streams(key, rows, elements)
        for step in range(paths.shape[1]):
            predictive, variance = predict(structure, row, at, inputs, series, step)
            observed = read(gate, (series, step, sample))
            y, draws = _draw(structure.family, predictive, observed, draws)
            write(paths, (series, step, sample), y)
            variance, surprise = update(structure, row, at, predictive, variance, y)
            evolve(structure, row, at, observed, variance, surprise)


def dglm_paths(launcher: Launcher, *arguments: Any) -> None:
    _structure, _settings, start, *_, paths = arguments
    items = paths.shape[0] * paths.shape[2]
    jobs, threads, scratch = lane_jobs(launcher, items, [row_length(start)], paths.device)
    launcher.run(simulate_paths, jobs, *arguments, scratch, threads=threads)
