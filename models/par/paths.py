"""Run the autoregression forward."""

import math

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Rng
from gputensor.models.par.design import Settings, longest_lag, regressors


def log_rates(settings: Settings, coefficients: Tensor, windows: Tensor) -> Tensor:
    """coefficients: [series, sample, regressor]. windows: [series, sample, lag]."""
    return (regressors(settings, windows) * coefficients).sum(-1).clamp(max=math.log(MAX_COUNT))


def fill_forward(
    settings: Settings, coefficients: Tensor, y: Tensor, ceiling: Tensor, rng: Rng
) -> Tensor:
    """[series, sample, time]: y [series, time], each missing value drawn given those before it.

    The first lags must be observed. ceiling: [series], on the rates, since a path may explode.
    """
    lags, paths = longest_lag(settings), y[:, None].repeat(1, coefficients.shape[1], 1)
    for (step,) in y.isnan().any(0).nonzero().tolist():
        logs = log_rates(settings, coefficients, paths[..., step - lags : step])
        logs = logs.minimum(ceiling.log()[:, None])
        known = y[:, step, None]
        paths[..., step] = torch.where(known.isnan(), draws.poisson(logs.exp(), rng), known)
    return paths
