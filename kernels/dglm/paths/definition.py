"""Joint paths by forward simulation: draw a value, update on it as if it were data, and go on."""

import math

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.step.definition import evolve, predict, update
from gputensor.kernels.dglm.types import Inputs, Predictive, Settings, State, Structure, take_rows
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.operation import operation


@operation(writes=["paths"])
def _fused_dglm_paths(
    structure: Structure,
    settings: Settings,
    start: State,
    inputs: Inputs,
    gate: Tensor,
    streams: Tensor,
    key: Key,
    paths: Tensor,
) -> None: ...


def _draw(family: int, predictive: Predictive, rng: Rng) -> Tensor:
    if family == types.BERNOULLI:
        alpha, beta = predictive.first, predictive.second
        return (draws.uniform(alpha, rng) * (alpha + beta) <= alpha).double()
    if family == types.POISSON:
        return draws.negative_binomial(predictive.first, predictive.second, rng)
    return predictive.mean + draws.student_t(predictive.first, rng) * predictive.second.sqrt()


def dglm_paths(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    gate: Tensor,
    rng: Rng,
    streams: Tensor | None = None,
) -> Tensor:
    """Simulate [series, horizon, sample] values (Berry and West 2018, A.3).

    gate: boolean, of that shape. Where it is false the step is missing, and the result is NaN.
    streams: [series, 2], the row and the first element of each one's fused draws, if those are
        not its own position and zero.
    """
    series, horizon, samples = gate.shape
    paths = state.mean.new_empty(gate.shape)
    # Synthetic values are draws from the prior as it stands, so they must not place it anew.
    structure = structure._replace(window=0)
    if rng.fuses(_fused_dglm_paths):
        if streams is None:
            rows = torch.arange(series, device=gate.device)
            streams = torch.nn.functional.pad(rows[:, None], (0, 1))
        _fused_dglm_paths(structure, settings, state, inputs, gate, streams, rng.next_key(), paths)
        return paths

    owner = torch.arange(series * samples, device=gate.device) // samples
    settings, state = take_rows(settings, owner), take_rows(state, owner)
    if len(inputs.regressors) > 1:
        inputs = inputs._replace(regressors=inputs.regressors[owner])
    if len(inputs.factor_sources):
        inputs = inputs._replace(factor_sources=inputs.factor_sources[owner])
    for step in range(horizon):
        state, prediction = predict(structure, settings, state, inputs, step)
        observed = gate[:, step].flatten()
        y = torch.where(observed, _draw(structure.family, prediction.predictive, rng), math.nan)
        paths[:, step] = y.view(series, samples)
        state, variance, surprise = update(structure, settings, state, prediction, y)
        state = evolve(structure, settings, state, observed, variance, surprise)
    return paths
