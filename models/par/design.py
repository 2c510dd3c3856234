"""The settings of the model, its regressors, and its paths."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import sample_counts
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Rng
from gputensor.models.inputs.checks import number, one_of, set_fields, whole_number
from gputensor.models.inputs.likelihood import HasLikelihood, Likelihood, check_likelihood


@dataclass(frozen=True, kw_only=True)
class Settings(HasLikelihood):
    order: int | None = None
    max_lag: int = 10
    criterion: Literal["bic", "aic"] = "bic"
    others: Literal["none", "lags", "last"] = "none"
    kernel: Likelihood = "negative_binomial"
    intercept_sd: float = 10.0
    coefficient_sd: float = 0.3

    def __post_init__(self) -> None:
        one_of("criterion", self.criterion, ("bic", "aic"))
        one_of("others", self.others, ("none", "lags", "last"))
        check_likelihood(self.likelihood)
        priors = "intercept_sd", "coefficient_sd"
        set_fields(
            self,
            order=None if self.order is None else whole_number("order", self.order),
            max_lag=whole_number("max_lag", self.max_lag),
            **{name: number(name, getattr(self, name), "[1e-6, 1e6]") for name in priors},
        )


def regressors(settings: Settings, windows: Tensor) -> Tensor:
    """windows: [series, ..., lag], oldest first. Returns [series, ..., regressor]."""
    each = *windows.shape[:-1], -1
    logs = windows.movedim(0, -2) if settings.others == "lags" else windows[..., None, :]
    parts = [torch.ones_like(windows[..., :1]), logs.flip(-1).log1p().flatten(-2).expand(each)]
    if settings.others == "last":
        parts.append(windows[..., -1].movedim(0, -1).expand(each))
    return torch.cat(parts, -1)


def least_orders(settings: Settings, series: int, device: torch.device) -> Tensor:
    """[series, regressor]: the order from which each is in the model; past every order, never."""
    lags = torch.arange(1, longest_lag(settings) + 1, device=device).repeat(series, 1)
    parts = [lags[:, :1] * 0, lags.repeat(1, series if settings.others == "lags" else 1)]
    if settings.others == "last":
        never = longest_lag(settings) + 1
        parts.append(torch.eye(series, dtype=lags.dtype, device=device) * never)
    return torch.cat(parts, 1)


def prior_deviations(settings: Settings, count: int, device: torch.device) -> Tensor:
    deviations = [settings.intercept_sd] + [settings.coefficient_sd] * (count - 1)
    return torch.tensor(deviations, dtype=torch.float64, device=device)


def named(settings: Settings, coefficients: Tensor) -> dict[str, Tensor]:
    """[draw, series, regressor] as views of the parameters."""
    axes = parameter_axes(settings, coefficients.shape[1])
    shapes = [tuple(own.values()) for own in axes.values()]
    parts = coefficients.split([torch.Size(shape[1:]).numel() for shape in shapes], 2)
    views = (part.view(-1, *shape) for part, shape in zip(parts, shapes, strict=True))
    return dict(zip(axes, views, strict=True))


def longest_lag(settings: Settings) -> int:
    return settings.order or settings.max_lag


def parameter_axes(settings: Settings, series: int) -> dict[str, dict[str, int]]:
    """Of the parameters, in the order of the regressors."""
    sources = {"source": series} if settings.others == "lags" else {}
    axes = {"intercept": {}, "coefficients": sources | {"lag": longest_lag(settings)}}
    axes |= {"cross": {"source": series}} if settings.others == "last" else {}
    return {name: {"series": series} | own for name, own in axes.items()}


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
