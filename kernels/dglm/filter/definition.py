"""Run the filter over a stretch of time, for all series at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.step.definition import evolve, predict, update
from gputensor.kernels.dglm.types import Inputs, Posterior, Predictive, Settings, State, Structure
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation


class Filtered(NamedTuple):
    state: State  # the prior for the step after the last
    predictives: Predictive  # [series, time]; no steps unless asked for
    posteriors: Posterior  # no steps unless asked for


@operation(writes=["state", "predictives", "posteriors"])
def _fused_dglm_filter(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    hurdle: bool,
    predictives: Predictive,
    posteriors: Posterior,
    before: bool,
    precision: Tensor,
) -> None:
    """precision: an empty tensor, whose dtype is the narrowest in which it may compute."""


def hurdle_part(family: int, y: Tensor) -> Tensor:
    """What one part of a DCMM observes. The count part sees y − 1, and a zero as missing."""
    return y.clamp(max=1) if family == types.BERNOULLI else torch.threshold_(y - 1, -1, math.nan)


def dglm_filter(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    *,
    backend: Backend = "auto",
    hurdle: bool = False,
    keep_predictives: bool = False,
    keep_posteriors: bool = False,
    before: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Filtered:
    """Filter y [series, time], NaN being missing. `state` is left as it was.

    The torch definition is differentiable.

    hurdle: whether y holds a DCMM's counts, of which this filter sees its `hurdle_part`.
    before: keep each step's prior in place of its posterior.
    dtype: with float32, a GPU computes in that wherever it is sound. The results are float64.
    """
    series, steps = y.shape
    states, regressors = state.mean.shape[1], state.centre.shape[1]
    predicted = series, steps if keep_predictives else 0
    predictives = Predictive(*(y.new_empty(predicted) for _ in Predictive._fields))
    kept = series, steps if keep_posteriors else 0
    shapes = (states,), (states, states), (regressors,)
    posteriors = Posterior(*(y.new_empty(*kept, *shape) for shape in shapes))
    if is_fused(backend, y.device) and _fused_dglm_filter.runs_on(y.device):
        state = State(*(field.clone(memory_format=torch.contiguous_format) for field in state))
        precision = y.new_empty(0, dtype=dtype)
        model = structure, settings, state, inputs
        _fused_dglm_filter(*model, y, hurdle, predictives, posteriors, before, precision)
        return Filtered(state, predictives, posteriors)

    y = hurdle_part(structure.family, y) if hurdle else y
    each: list[Predictive] = []
    for step in range(steps):
        prior, prediction = predict(structure, settings, state, inputs, step)
        state, variance, surprise = update(structure, settings, prior, prediction, y[:, step])
        if keep_predictives:
            each.append(prediction.predictive)
        if keep_posteriors:
            shown = prior if before else state
            posteriors.mean[:, step] = shown.mean
            posteriors.covariance[:, step] = shown.covariance
            if structure.family == types.NORMAL:
                posteriors.covariance[:, step] *= shown.noise_variance[:, None, None]
            posteriors.centre[:, step] = shown.centre
        state = evolve(structure, settings, state, ~y[:, step].isnan(), variance, surprise)
    if each:
        predictives = Predictive(*(torch.stack(field, 1) for field in zip(*each, strict=True)))
    return Filtered(state, predictives, posteriors)
