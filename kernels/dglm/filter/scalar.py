"""Filter whole series."""

import math

from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import (
    NORMAL,
    Array,
    Inputs,
    Law,
    Posterior,
    Settings,
    State,
    Structure,
)
from gputensor.kernels.runtime.jit import Share, inlined, jobs


@inlined
def _record(family: int, state: State, series: int, step: int, posteriors: Posterior) -> None:
    unit = state.noise_variance[series] if family == NORMAL else 1.0
    for i in range(state.mean.shape[1]):
        posteriors.mean[series, step, i] = state.mean[series, i]
        for j in range(state.mean.shape[1]):
            posteriors.covariance[series, step, i, j] = state.covariance[series, i, j] * unit
    for i in range(state.centre.shape[1]):
        posteriors.centre[series, step, i] = state.centre[series, i]


@jobs
def filter_series(
    share: Share,
    structure: Structure,
    settings: Settings,
    state: State,
    work: Array,
    inputs: Inputs,
    y: Array,
    laws: Law,
    posteriors: Posterior,
    before: bool,
) -> None:
    """Advance `state` in place. Fills `laws` and `posteriors` if they have any steps."""
    for series in range(share.start, share.stop, share.step):
        for step in range(y.shape[1]):
            value = y[series, step]
            law, variance = predict(structure, settings, series, state, series, work, inputs, step)
            if posteriors.mean.shape[1] and before:
                _record(structure.family, state, series, step, posteriors)
            variance, surprise = update(
                structure, settings, series, state, series, work, law, variance, value
            )
            if laws.mean.shape[1]:
                laws.mean[series, step], laws.variance[series, step] = law.mean, law.variance
                laws.first[series, step], laws.second[series, step] = law.first, law.second
            if posteriors.mean.shape[1] and not before:
                _record(structure.family, state, series, step, posteriors)
            observed = not math.isnan(value)
            evolve(structure, settings, series, state, series, work, observed, variance, surprise)
