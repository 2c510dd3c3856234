"""Simulate one path of one series: the work of one thread."""

import math

from gputensor.kernels.constants import BERNOULLI, POISSON
from gputensor.kernels.dglm_types import Array, Inputs, Law, Settings, State, Structure
from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.dglm_step import evolve, predict, update
from gputensor.kernels.scalar.draws import negative_binomial, student_t
from gputensor.kernels.scalar.philox import Stream, open_stream, uniform


@inlined
def _copy_row(source: State, series: int, target: State, row: int) -> None:
    for i in range(source.mean.shape[1]):
        target.mean[row, i] = source.mean[series, i]
        for j in range(source.mean.shape[1]):
            target.covariance[row, i, j] = source.covariance[series, i, j]
    for i in range(source.centre.shape[1]):
        target.centre[row, i] = source.centre[series, i]
        target.pinned[row, i] = source.pinned[series, i]
        target.low[row, i], target.high[row, i] = source.low[series, i], source.high[series, i]
    target.seen[row], target.dof[row] = source.seen[series], source.dof[series]
    target.noise_variance[row] = source.noise_variance[series]


@inlined
def _draw(family: int, law: Law, stream: Stream) -> tuple[float, Stream]:
    if family == BERNOULLI:
        u, stream = uniform(stream)
        return (1.0 if u * (law.first + law.second) <= law.first else 0.0), stream
    if family == POISSON:
        return negative_binomial(law.first, law.second, stream)
    t, stream = student_t(law.first, stream)
    return law.mean + t * math.sqrt(law.second), stream


@inlined
def simulate_path(
    structure: Structure,
    settings: Settings,
    series: int,
    start: State,
    state: State,
    row: int,
    work: Array,
    inputs: Inputs,
    gate: Array,
    key: tuple[int, int, int],
    sample: int,
    paths: Array,
) -> None:
    """Fill paths[series, :, sample], with `row` of `state` as scratch space."""
    _copy_row(start, series, state, row)
    stream = open_stream(key, series, sample)
    for step in range(paths.shape[1]):
        law, variance = predict(structure, settings, series, state, row, work, inputs, step)
        observed, y = gate[series, step, sample], math.nan
        if observed:
            y, stream = _draw(structure.family, law, stream)
        paths[series, step, sample] = y
        variance, surprise = update(structure, settings, series, state, row, work, law, variance, y)
        evolve(structure, settings, series, state, row, work, observed, variance, surprise)
