"""Fit a table, or forecast it in one call."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import torch

from gputensor import reports
from gputensor.fitting.horizon import Request
from gputensor.fitting.job import Job
from gputensor.fitting.placing import table_options
from gputensor.fitting.sums import label_columns
from gputensor.fitting.table_fit import TableFit, forecast_table, run_job
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.model import Auto
from gputensor.models.inputs.protocols import Model
from gputensor.models.running.progress import Progress
from gputensor.models.storage.files import PathLike
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import Reading, ReadOptions
from gputensor.tables.panel.context import Context
from gputensor.tables.panel.own_events import as_sources


def forecast(
    frame: Any,
    model: Model | None = None,
    *,
    horizon: int,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    samples: int = 1000,
    accumulate: bool = False,
    totals: str | Sequence[str] = (),
    ended: Literal["keep", "drop"] | None = None,
    regressors: Sequence[str] = (),
    group: str | Sequence[str] = (),
    holidays: Any = None,
    unavailable: str | None = None,
    closed: Any = (),
    future: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Forecast every series of a data frame or a file, from the last time that has any count.

    Returns the same kind of frame, or polars for a file, with unique_id, ds, mean, q0.05, ….

    model: the default is `Auto()`. Seasons left as None follow the frequency.
    accumulate: forecast the running totals over the horizon, such as the demand in a lead time.
    totals: columns such as "store", for each of whose values a total is forecast; or "all".
    ended: "drop" leaves out the series whose counts ended long ago, and "keep" the note on them.
    regressors: names of columns, of numbers or words. Their values over the horizon come from
        rows of `frame` whose count is empty, or from the table `future`.
    group: columns whose values group the series, for the seasons and shocks that they share.
    holidays: a country such as "US" or "DE-BY"; a table of events, with the columns name and
        date; or a list of both.
    unavailable: a column that is 1 or true where a series could not be sold.
    closed: dates on which none could. Such counts are missing, and such forecasts zero.
    fit_options: further arguments of the model's `fit`, such as {"chains": 8}.
    report: an .html file to write, with a backtest, diagnostics and pictures.
    reading: id_column, time_column, value_column, layout, freq, date_format, time_zone, absent,
        duplicates, negative, week_label, partial, decimal, encoding, sheet and array; see
        docs/tables.md.
    """
    request = Request.checked(horizon, samples, quantiles, accumulate, totals, ended)
    context = Context.of(group, holidays, unavailable, closed, reading)
    options = table_options(device, dtype, backend, seed)
    with reports.writing(report, [frame, future, *as_sources(holidays)]) as page:
        job = Job.open(
            frame, Auto() if model is None else model, regressors, context, fit_options, options,
            Reading.of(reading), labels=label_columns(request.totals),
        )  # fmt: skip
        ahead = job.look_ahead(request, future)
        fitted = run_job(job, progress)
        result = forecast_table(fitted, request, ahead, seed, progress)
        if page:
            page.forecast(fitted, result, job, request, ahead, seed, progress)
    return to_frame(result, job.panel.library)


def fit(
    frame: Any,
    model: Model | None = None,
    *,
    regressors: Sequence[str] = (),
    group: str | Sequence[str] = (),
    holidays: Any = None,
    unavailable: str | None = None,
    closed: Any = (),
    fit_options: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **reading: Unpack[ReadOptions],
) -> TableFit:
    """Fit a table, to forecast, update or save later. Each of its options is as in `forecast`."""
    context = Context.of(group, holidays, unavailable, closed, reading)
    job = Job.open(
        frame, Auto() if model is None else model, regressors, context, fit_options,
        table_options(device, dtype, backend, seed), Reading.of(reading), spare_labels=True,
    )  # fmt: skip
    return run_job(job, progress)
