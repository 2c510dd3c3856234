"""Run the filter over a stretch of time, for all series at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.backend import Backend, is_fused
from gputensor.kernels.dglm_step import evolve, predict, update
from gputensor.kernels.dglm_types import Inputs, Law, Posterior, Settings, State, Structure


class Filtered(NamedTuple):
    state: State  # the prior for the step after the last
    laws: Law  # [series, time]; no steps unless asked for
    posteriors: Posterior  # no steps unless asked for


def dglm_filter(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    *,
    backend: Backend = "auto",
    keep_laws: bool = False,
    keep_posteriors: bool = False,
    before: bool = False,
) -> Filtered:
    """Filter y [series, time], NaN being missing. `state` is left as it was.

    before: keep each step's prior in place of its posterior.
    """
    series, steps = y.shape
    states, regressors = state.mean.shape[1], state.centre.shape[1]
    laws = Law(*y.new_empty(4, series, steps * keep_laws))
    kept = series, steps * keep_posteriors
    posteriors = Posterior(
        y.new_empty(*kept, states),
        y.new_empty(*kept, states, states),
        y.new_empty(*kept, regressors),
    )
    if is_fused(backend, y.device):
        from gputensor.kernels.cpu.dglm_filter import launch

        state = State(*(field.clone(memory_format=torch.contiguous_format) for field in state))
        launch(structure, settings, state, inputs, y, laws, posteriors, before)
        return Filtered(state, laws, posteriors)

    for step in range(steps):
        prior, prediction = predict(structure, settings, state, inputs, step)
        state, variance, surprise = update(structure, settings, prior, prediction, y[:, step])
        if keep_laws:
            for record, value in zip(laws, prediction.law, strict=True):
                record[:, step] = value
        if keep_posteriors:
            shown = prior if before else state
            posteriors.mean[:, step] = shown.mean
            posteriors.covariance[:, step] = shown.covariance * shown.noise_variance[:, None, None]
            posteriors.centre[:, step] = shown.centre
        state = evolve(structure, settings, state, ~y[:, step].isnan(), variance, surprise)
    return Filtered(state, laws, posteriors)
