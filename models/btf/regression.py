"""Lay the data out as the kernels take them, with the prior of the rates."""

import math

import torch
from torch import Tensor

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.random.count_family import definition as count_family
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION, log_base
from gputensor.models.btf.levels import count_levels, histogram, level_of
from gputensor.models.btf.settings import Settings, predictor_shape
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.lagged import mean_prior

_SIZES = 64


def predictors(settings: Settings, series: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The source [series, predictor] and the lag [predictor] of each."""
    _, sources, lags = predictor_shape(settings, series)
    index = torch.arange(sources * lags, device=device)
    first = torch.arange(series, device=device)[:, None] * (sources == 1)
    return first + index // lags, index % lags + 1


def size_grid(settings: Settings, mean: Tensor) -> Tensor:
    """[series, grid point]: up to a size at which the variance is 0.1% above Poisson's."""
    if settings.likelihood == "poisson":
        return torch.full_like(mean[:, None], math.inf)
    least = count_family.least_dispersion(mean[:, None])
    steps = torch.linspace(0, 1, _SIZES, dtype=mean.dtype, device=mean.device)
    return (MAX_DISPERSION / least) ** steps / MAX_DISPERSION


def arrange(
    settings: Settings, y: Tensor, thresholds: Tensor, complete: Tensor
) -> tuple[Rows, RatePrior]:
    """complete: [series, time], the steps that are rows."""
    row_counts = complete.sum(1)
    times = (~complete).byte().argsort(dim=1, stable=True)[:, : int(row_counts.max())]
    counted = complete.gather(1, times)
    targets = y.gather(1, times).where(counted, math.nan)
    values, frequencies, outcomes = histogram(targets)
    rows = Rows(
        level_of(y.nan_to_num(0.0), thresholds),
        count_levels(thresholds),
        *predictors(settings, len(y), y.device),
        row_counts,
        times.where(counted, times[:, :1]).int(),
        outcomes.int(),
        values,
    )
    if isinstance(settings.rate_prior, str):
        half_range = (values.amax(1) - values[:, 0]) / 2
        shape, rate = half_range.clamp(min=0.5), torch.ones_like(half_range)
    else:
        shape, rate = mean_prior(targets, settings.rate_prior)
    sizes = size_grid(settings, shape / rate)
    log_bases = [
        (frequencies[some, None] * log_base(values[some, None], sizes[some, :, None])).sum(-1)
        for some in row_chunks(len(y), _SIZES * values.shape[1], y.device)
    ]
    return rows, RatePrior(shape, rate, sizes, torch.cat(log_bases))
