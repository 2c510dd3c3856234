"""The filter that weighs samples of the factors: each lane of a job is a series.

Each sample of each part has a row.
"""

import math
from typing import Any

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.step.row import (
    DOF,
    MEAN,
    NOISE_VARIANCE,
    Offsets,
    entry,
    fill_row,
    offsets_of,
    row_length,
    store_row,
)
from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import Inputs, Predictive, Settings, State, Structure
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.random.special.scalar import lgamma_by_shift, softplus
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@inlined
def _log_likelihood(family: int, predictive: Predictive, y: Value) -> Value:
    """Less what all samples share."""
    if family == types.BERNOULLI:
        alpha, beta = predictive.first, predictive.second
        logs = log(where(y > 0, alpha, beta) / (alpha + beta))
    else:
        shape, log_odds = predictive.first, predictive.second - log(predictive.first)
        logs = lgamma_by_shift(y + shape) - lgamma_by_shift(shape)
        logs -= y * softplus(-log_odds) + shape * softplus(log_odds)
    return where(math.isnan(y), 0.0, logs)


@inlined
def _normalise(weights: Array, samples: int) -> None:
    peak, total = weights[0], 0.0
    for sample in range(1, samples):
        peak = max(peak, weights[sample])
    for sample in range(samples):
        weights[sample] = exp(weights[sample] - peak)
        total += weights[sample]
    for sample in range(samples):
        weights[sample] /= total


@inlined
def _average(rows: Array, weights: Array, position: int) -> Value:
    total = weights[0] * as_row(rows[0])[position]
    for sample in range(1, len(rows)):
        total += weights[sample] * as_row(rows[sample])[position]
    return total


@inlined
def _merge(structure: Structure, rows: Array, at: Offsets, weights: Array) -> None:
    """Into the first sample's row, whose spent design holds the means meanwhile."""
    first, blocks = as_row(rows[0]), structure.blocks
    for i in range(at.states):
        first[at.design + i] = _average(rows, weights, MEAN + i)
    for block in range(len(blocks) - 1):
        for i in range(blocks[block], blocks[block + 1]):
            for j in range(i + 1):
                between = 0.0
                for sample in range(len(rows)):
                    row = as_row(rows[sample])
                    apart = row[MEAN + i] - first[at.design + i]
                    between += weights[sample] * apart * (row[MEAN + j] - first[at.design + j])
                if j >= blocks[block]:
                    between *= 1 + first[at.growth + i] * first[at.growth + j]
                first[entry(at, i, j)] = _average(rows, weights, entry(at, i, j)) + between
    for i in range(at.states):
        first[MEAN + i] = first[at.design + i]
    if structure.learns_dispersion:
        first[NOISE_VARIANCE] = _average(rows, weights, NOISE_VARIANCE)
        first[DOF] = _average(rows, weights, DOF)


@long_jobs
def filter_sampled(
    share: Share,
    structures: tuple[Structure, Structure],
    settings: tuple[Settings, Settings],
    states: tuple[State, State],
    all_inputs: tuple[Inputs, Inputs],
    y: Array,
    samples: Array,
    predictives: Array,
    priors: Array,
    scratch: Array,
    weight_scratch: Array,
) -> None:
    (count, steps, parts), rows = y.shape, scratch[share.worker]
    weights = as_row(weight_scratch[share.worker])
    for job in range(share.start, share.stop, share.step):
        series = items_of(job, count, weights)
        for part in range(parts):
            state = states[part]
            fill_row(as_row(rows[part, 0]), offsets_of(state), settings[part], state, series)
        for step in range(steps):
            for sample in range(len(samples)):
                weights[sample] = 0.0
            for part in range(parts):
                structure, at = structures[part], offsets_of(states[part])
                first = as_row(rows[part, 0])
                own, value = all_inputs[part], read(y, (series, step, part))
                for i in range(at.states if priors.shape[1] else 0):
                    write(priors, (series, step, part, 0, i), first[MEAN + i])
                    write(priors, (series, step, part, 1, i), first[entry(at, i, i)])
                for sample in range(len(samples) - 1, -1, -1):  # the first row is copied from
                    row = as_row(rows[part, sample])
                    for position in range(at.design):
                        row[position] = first[position]
                    inputs = Inputs(own[0], own[1], samples[sample], own[3], own[4])
                    predictive, variance = predict(structure, row, at, inputs, series, step)
                    variance, surprise = update(structure, row, at, predictive, variance, value)
                    evolve(structure, row, at, ~math.isnan(value), variance, surprise)
                    weights[sample] += _log_likelihood(structure.family, predictive, value)
                    for field in range(len(predictive) if predictives.shape[2] else 0):
                        write(predictives, (series, sample, step, part, field), predictive[field])
            _normalise(weights, len(samples))
            for part in range(parts):
                _merge(structures[part], rows[part], offsets_of(states[part]), weights)
        for part in range(parts):
            store_row(as_row(rows[part, 0]), offsets_of(states[part]), states[part], series)


def dglm_sampled(launcher: Launcher, *arguments: Any) -> None:
    structures, settings, states, inputs, y, samples, predictives, priors = arguments
    shape = y.shape[2], len(samples), max(map(row_length, states))
    jobs, threads, rows = lane_jobs(launcher, len(y), shape, y.device)
    weights = launcher.lane_scratch(threads, shape[1:2], y.device)
    given = structures, settings, states, inputs, launcher.by_row(y), samples
    results = launcher.by_row((predictives, priors), written=True)
    launcher.run(filter_sampled, jobs, *given, *results, rows, weights, threads=threads)
