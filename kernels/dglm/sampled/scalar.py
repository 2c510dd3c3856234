"""Filter series that weigh samples of the factors. A state's rows run by sample, then series."""

import math

from gputensor.kernels.dglm.step.scalar import copy_row, evolve, predict, update
from gputensor.kernels.dglm.types import BERNOULLI, Array, Inputs, Law, Settings, State, Structure
from gputensor.kernels.random.special.scalar import lgamma, softplus
from gputensor.kernels.runtime.jit import Share, inlined, jobs, scalar


@scalar
def _log_likelihood(family: int, law: Law, y: float) -> float:
    """Less what all samples share."""
    if math.isnan(y):
        return 0.0
    if family == BERNOULLI:
        return math.log((law.first if y > 0 else law.second) / (law.first + law.second))
    shape, log_odds = law.first, law.second - math.log(law.first)
    return lgamma(y + shape) - lgamma(shape) - y * softplus(-log_odds) - shape * softplus(log_odds)


@inlined
def _normalise(weights: Array, series: int) -> None:
    peak, total = -math.inf, 0.0
    for sample in range(weights.shape[1]):
        peak = max(peak, weights[series, sample])
    for sample in range(weights.shape[1]):
        weights[series, sample] = math.exp(weights[series, sample] - peak)
        total += weights[series, sample]
    for sample in range(weights.shape[1]):
        weights[series, sample] /= total


@inlined
def _merge(
    blocks: Array, growth: Array, state: State, series: int, weights: Array, work: Array
) -> None:
    """Into the first sample's row."""
    (count, samples), mean, states = weights.shape, state.mean, state.mean.shape[1]
    for i in range(states):
        total = 0.0
        for sample in range(samples):
            total += weights[series, sample] * mean[sample * count + series, i]
        work[series, 0, i] = total
    for block in range(len(blocks) - 1):
        for i in range(blocks[block], blocks[block + 1]):
            for j in range(i + 1):
                within = between = 0.0
                for sample in range(samples):
                    row, weight = sample * count + series, weights[series, sample]
                    within += weight * state.covariance[row, i, j]
                    apart = mean[row, i] - work[series, 0, i]
                    between += weight * apart * (mean[row, j] - work[series, 0, j])
                if j >= blocks[block]:
                    between *= 1 + growth[series, i] * growth[series, j]
                state.covariance[series, i, j] = state.covariance[series, j, i] = within + between
    for i in range(states):
        mean[series, i] = work[series, 0, i]


@inlined
def _merge_dispersion(state: State, series: int, weights: Array) -> None:
    noise = information = 0.0
    for sample in range(weights.shape[1]):
        row = sample * len(weights) + series
        noise += weights[series, sample] * state.noise_variance[row]
        information += weights[series, sample] * state.dof[row]
    state.noise_variance[series], state.dof[series] = noise, information


@jobs
def filter_sampled(
    share: Share,
    structures: tuple[Structure, Structure],
    all_settings: tuple[Settings, Settings],
    states: tuple[State, State],
    work: Array,
    all_inputs: tuple[Inputs, Inputs],
    y: Array,
    samples: Array,
    weights: Array,
    laws: Array,
    priors: Array,
) -> None:
    count, steps, parts = y.shape
    for series in range(share.start, share.stop, share.step):
        for step in range(steps):
            for sample in range(len(samples)):
                weights[series, sample] = 0.0
            for part in range(parts):
                structure, settings, state = structures[part], all_settings[part], states[part]
                own, value = all_inputs[part], y[series, step, part]
                for i in range(state.mean.shape[1] if priors.shape[1] else 0):
                    priors[series, step, part, 0, i] = state.mean[series, i]
                    priors[series, step, part, 1, i] = state.covariance[series, i, i]
                for sample in range(len(samples) - 1, -1, -1):  # the first row is copied from
                    row = sample * count + series
                    copy_row(state, series, state, row)
                    inputs = Inputs(own[0], own[1], samples[sample], own[3], own[4])
                    law, variance = predict(
                        structure, settings, series, state, row, work, inputs, step
                    )
                    variance, surprise = update(
                        structure, settings, series, state, row, work, law, variance, value
                    )
                    seen = not math.isnan(value)
                    evolve(structure, settings, series, state, row, work, seen, variance, surprise)
                    weights[series, sample] += _log_likelihood(structure.family, law, value)
                    for field in range(len(law) if laws.shape[2] else 0):
                        laws[series, sample, step, part, field] = law[field]
            _normalise(weights, series)
            for part in range(parts):
                blocks, growth = structures[part].blocks, all_settings[part].growth
                _merge(blocks, growth, states[part], series, weights, work)
                if structures[part].learns_dispersion:
                    _merge_dispersion(states[part], series, weights)
