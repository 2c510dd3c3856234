"""From the counts to the sampler: the rows, the orders, and the approximation at the mode."""

import math

import torch
from torch import Tensor

from gputensor.models.inputs.lagged import complete_rows
from gputensor.models.par.design import (
    Settings,
    least_orders,
    longest_lag,
    parameter_axes,
    prior_deviations,
    regressors,
)
from gputensor.models.par.laplace import LAPLACE, Regression, approximate, likeliest_dispersion
from gputensor.models.par.sampler import PARSampler
from gputensor.models.running.memory import require_memory


def regressor_count(settings: Settings, series: int) -> int:
    shapes = parameter_axes(settings, series).values()
    return sum(math.prod(axes.values()) for axes in shapes) // series


def regression_of(settings: Settings, y: Tensor, complete: Tensor) -> Regression:
    y, lags = y.nan_to_num(), longest_lag(settings)
    x = regressors(settings, y[:, :-1].unfold(1, lags, 1))
    precision = prior_deviations(settings, x.shape[2], y.device) ** -2
    return Regression(x, y[:, lags:], complete[:, lags:].double(), precision)


def prepare(settings: Settings, y: Tensor) -> PARSampler:
    lags = longest_lag(settings)
    others = {"none": 0, "last": 1, "lags": lags}[settings.others]
    complete = complete_rows(y, lags, others, "order" if settings.order else "max_lag")
    orders = torch.arange(settings.order or 1, lags + 1, device=y.device)
    count = regressor_count(settings, len(y))
    size = 8 * count * (y.shape[1] + count) * (3 * len(y) + 4 * len(orders))
    needs = {"the regressors: use fewer lags or series, or others='none'": size}
    require_memory("this run", needs, y.device)
    regression, least = (
        regression_of(settings, y, complete),
        least_orders(settings, len(y), y.device),
    )
    data = {"y": y, "complete": complete}
    if settings.likelihood != "poisson":
        data["dispersion"] = likeliest_dispersion(regression, least <= lags)
    regression = regression._replace(dispersion=data.get("dispersion"))
    laplace = approximate(regression, least, orders, settings.criterion)
    return PARSampler(settings, regression, laplace, data | LAPLACE.encode(laplace))
