"""Run the autoregression forward."""

import math

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import sample_counts
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Rng
from gputensor.models.par.design import Settings, longest_lag, regressors


def log_rates(settings: Settings, coefficients: Tensor, windows: Tensor) -> Tensor:
    """coefficients: [series, sample, regressor]. windows: [series, sample, lag]."""
    return (regressors(settings, windows) * coefficients).sum(-1).clamp(max=math.log(MAX_COUNT))


def fill_forward(
    settings: Settings,
    coefficients: Tensor,
    sizes: Tensor | None,
    y: Tensor,
    ceiling: Tensor,
    rng: Rng,
) -> Tensor:
    """[series, sample, time]: y [series, time], each missing value drawn given those before it.

    The first lags must be observed. ceiling: [series], on the rates, since a path may explode.
    sizes: [series, sample], unless the counts are Poisson.
    """
    lags, paths = longest_lag(settings), y[:, None].repeat(1, coefficients.shape[1], 1)
    for (step,) in y.isnan().any(0).nonzero().tolist():
        logs = log_rates(settings, coefficients, paths[..., step - lags : step])
        logs = logs.minimum(ceiling.log()[:, None])
        known = y[:, step, None]
        drawn = draws.poisson(logs.exp(), rng) if sizes is None else sample_counts(logs, sizes, rng)
        paths[..., step] = torch.where(known.isnan(), drawn, known)
    return paths
