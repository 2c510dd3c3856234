"""Fit a table, or forecast it in one call."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import torch

from gputensor import reports
from gputensor.fitting.help_texts import with_table_help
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


@with_table_help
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

    Returns a frame of the same kind, or for a file a polars one, with the columns unique_id, ds,
    mean, and one such as q0.05 for each quantile.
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


@with_table_help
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
    """Fit a table, and return a `TableFit` to forecast from, update or save."""
    context = Context.of(group, holidays, unavailable, closed, reading)
    job = Job.open(
        frame, Auto() if model is None else model, regressors, context, fit_options,
        table_options(device, dtype, backend, seed), Reading.of(reading), spare_labels=True,
    )  # fmt: skip
    return run_job(job, progress)
