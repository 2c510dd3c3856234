"""Simulate whole paths."""

import math

from gputensor.kernels.dglm.step.scalar import copy_row, evolve, predict, update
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


@inlined
def _draw(family: int, law: Law, stream: Stream) -> tuple[float, Stream]:
    if family == BERNOULLI:
        u, stream = uniform(stream)
        return (1.0 if u * (law.first + law.second) <= law.first else 0.0), stream
    if family == POISSON:
        return negative_binomial(law.first, law.second, stream)
    t, stream = student_t(law.first, stream)
    return law.mean + t * math.sqrt(law.second), stream


@jobs
def simulate_paths(
    share: Share,
    structure: Structure,
    settings: Settings,
    start: State,
    state: State,
    spacing: int,
    work: Array,
    inputs: Inputs,
    gate: Array,
    streams: Array,
    key: Key,
    paths: Array,
) -> None:
    """A job fills paths[series, :, sample], with the worker's row of `state` as scratch space."""
    row = share.worker * spacing
    for job in range(share.start, share.stop, share.step):
        series, sample = divmod(job, paths.shape[2])
        copy_row(start, series, state, row)
        stream = open_stream(key, streams[series, 0], streams[series, 1] + sample)
        for step in range(paths.shape[1]):
            law, variance = predict(structure, settings, series, state, row, work, inputs, step)
            observed, y = gate[series, step, sample], math.nan
            if observed:
                y, stream = _draw(structure.family, law, stream)
            paths[series, step, sample] = y
            variance, surprise = update(
                structure, settings, series, state, row, work, law, variance, y
            )
            evolve(structure, settings, series, state, row, work, observed, variance, surprise)
