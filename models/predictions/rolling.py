"""Forecasts from a rolling origin, for any model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.protocols import (
    Model,
    check_fit_options,
    check_model,
    check_regressors,
    lean,
)
from gputensor.models.inputs.regressors import (
    Columns,
    carry_forward,
    read_regressors,
    regressor_argument,
)
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import for_totals, is_filter, traits_of
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.running.team import working_in


class Window(NamedTuple):
    origin: int  # the number of steps that the model has seen
    forecast: Forecast
    marginals: Marginals | None  # if the model has closed-form ones
    observed: Tensor  # [series, horizon]


def origins(steps: int, horizon: int, windows: int, step: int | None) -> range:
    """The origins of windows `step` apart, the last ending where the data do."""
    horizon, windows = whole_number("horizon", horizon), whole_number("windows", windows)
    step = horizon if step is None else whole_number("step", step)
    held_out = horizon + (windows - 1) * step
    if held_out >= steps:
        raise InputError(
            f"{windows} windows of {horizon} steps, {step} apart, need more than {held_out} steps "
            f"of data, but there are {steps}; use fewer windows or a shorter horizon"
        )
    return range(steps - held_out, steps - horizon + 1, step)


@with_model_help
def rolling_forecasts(
    y: Any,
    model: Model,
    *,
    horizon: int,
    windows: int = 1,
    step: int | None = None,
    samples: int = 1000,
    regressors: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
) -> Iterator[Window]:
    """Forecast the last `windows` stretches of y [series, time], each from the data before it.

    Origins are `step` apart (default: the horizon). A filter is carried from one to the next, so it
    meets each observation once; any other model is fitted again at each.

    fit_options: further arguments of the model's `fit`, such as {"chains": 8}.
    """
    options = RunOptions.resolve(y, device, dtype, backend, seed)
    fits = rolling_fits(
        y, model, horizon, windows, step, samples, regressors, fit_options, options, {}
    )
    return (window for window, _ in fits)


def rolling_fits(
    y: Any,
    model: Model,
    horizon: int,
    windows: int,
    step: int | None,
    samples: int,
    regressors: Any,
    fit_options: Mapping[str, Any] | None,
    options: RunOptions,
    totals: Mapping[str, Any],
) -> Iterator[tuple[Window, Any]]:
    """Each window with its fit. The arguments are checked at once.

    totals: the groupings of series over which the paths will be added up.
    options: its team shares the fits. If the model goes by series, y is this process's own.
    """
    horizon, samples = check_size(horizon, samples)
    values = options.read(y, traits_of(check_model(model)).support)
    starts = origins(values.shape[1], horizon, windows, step)
    columns = read_regressors(regressors, values.shape, options.device, y=values)
    check_regressors(model, columns)
    extra = check_fit_options(model, fit_options)
    if extra.get("checkpoint") is not None and windows > 1:
        raise InputError("a checkpoint holds one run, but each of the windows has its own")
    return _roll(model, values, columns, starts, horizon, samples, options, extra, totals)


def _roll(
    model: Model,
    y: Tensor,
    columns: Columns,
    starts: range,
    horizon: int,
    samples: int,
    options: RunOptions,
    fit_options: dict[str, Any],
    totals: Mapping[str, Any],
) -> Iterator[tuple[Window, Any]]:
    # A regressor may be absent where y is. Such a step is not scored, but paths pass through it.
    known = {name: carry_forward(column) for name, column in columns.items()}
    fit: Any = None
    seen = 0
    for origin in starts:
        if is_filter(fit):
            fit = fit.update(y[:, seen:origin], **regressor_argument(columns, slice(seen, origin)))
        else:
            past = regressor_argument(columns, slice(origin)) | lean(model) | fit_options
            with working_in(options.team):
                fit = model.fit(y[:, :origin], **past, **options.as_arguments(), progress=False)
            if getattr(fit, "interrupted", False):  # scores of a run cut short would mislead
                raise KeyboardInterrupt
        seen, ahead = origin, slice(origin, origin + horizon)
        future = regressor_argument(known, ahead)
        forecast = for_totals(model, fit, totals).forecast(
            horizon, samples=samples, seed=options.seed, **future
        )
        marginals = fit.marginals(horizon, **future) if hasattr(fit, "marginals") else None
        yield Window(origin, forecast, marginals, y[:, ahead]), fit
