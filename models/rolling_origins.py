"""Forecasts from a rolling origin, for any model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models import contract
from gputensor.models.execution.process_group import working_in
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.regressors import carry_forward
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.predictions.marginals import Marginals


class Window(NamedTuple):
    origin: int  # the number of steps that the model has seen
    forecast: Forecast
    marginals: Marginals | None  # if the model has closed-form ones
    observed: Tensor  # [series, horizon]


class Origins(NamedTuple):
    horizon: int
    windows: int
    step: int | None
    samples: int
    accumulate: bool = False
    totals: tuple[str, ...] = ()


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
    model: contract.Model,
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
    batch = Batch.given(y, regressors=regressors)
    plan = Origins(horizon, windows, step, samples)
    return (window for window, _ in rolling_fits(batch, model, plan, fit_options, options, {}))


def rolling_fits(
    batch: Batch,
    model: contract.Model,
    plan: Origins,
    fit_options: Mapping[str, Any] | None,
    options: RunOptions,
    totals: Mapping[str, Any],
) -> Iterator[tuple[Window, Any]]:
    """Each window with its fit. The arguments are checked at once.

    totals: the groupings of series over which the paths will be added up.
    options: its processes share the fits. If the model goes by series, each has its own batch.
    """
    horizon, samples = check_size(plan.horizon, plan.samples)
    support = traits_of(contract.check_model(model)).support
    batch = replace(batch.checked(options, support), groups=batch.groups)
    starts = origins(batch.steps, horizon, plan.windows, plan.step)
    contract.check_inputs(model, regressors=bool(batch.regressors))
    extra = contract.check_fit_options(model, fit_options)
    if extra.get("checkpoint") is not None and len(starts) > 1:
        raise InputError("a checkpoint holds one run, but each of the windows has its own")

    def roll() -> Iterator[tuple[Window, Any]]:
        # A regressor may be absent where y is. That step is not scored, but paths pass through it.
        known = batch.map_known(carry_forward)
        fit, seen = None, 0
        for origin in starts:
            if contract.traits_of_fit(fit).is_filter:
                fit = contract.update_of(fit, batch.during(slice(seen, origin)))
            else:
                with working_in(options.processes):
                    fit = contract.fit_batch(model, batch.during(slice(origin)), options, extra)
                if contract.was_interrupted(fit):  # scores of a run cut short would mislead
                    raise KeyboardInterrupt
            seen, ahead = origin, known.during(slice(origin, origin + horizon))
            future = ahead.with_counts(torch.full_like(ahead.y, torch.nan))
            summed = contract.for_totals(model, fit, totals)
            forecast = contract.forecast_of(summed, future, samples, options.seed)
            has_marginals = contract.traits_of_fit(fit).has_marginals
            marginals = contract.marginals_of(fit, future) if has_marginals else None
            yield Window(origin, forecast, marginals, ahead.y), fit

    return roll()
