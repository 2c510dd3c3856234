"""Fit a table, or forecast it in one call."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import torch

from gputensor import reports
from gputensor.fits.device_choice import table_options
from gputensor.fits.help_texts import with_table_options
from gputensor.fits.horizon import Request
from gputensor.fits.job import Job
from gputensor.fits.sums import label_columns
from gputensor.fits.table_fit import TableFit, forecast_table, run_job
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.model import Auto
from gputensor.models.contract import Model
from gputensor.models.execution.progress import Progress
from gputensor.models.storage.files import PathLike
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import TableOptions
from gputensor.tables.panel.own_events import as_sources


@with_table_options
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
    future: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **table: Unpack[TableOptions],
) -> Any:
    """Forecast every series of a data frame or a file, from the last time that has any count.

    Returns a frame of the same kind, or for a file a polars one, with the columns unique_id, ds,
    mean, and one such as q0.05 for each quantile.
    """
    request = Request(horizon, samples, quantiles, accumulate, totals, ended, seed).checked()
    options, labels = table_options(device, dtype, backend, seed), label_columns(request.totals)
    model = Auto() if model is None else model
    with reports.writing(report, [frame, future, *as_sources(table.get("holidays"))]) as page:
        job = Job.open(frame, model, table, fit_options, options, labels=labels)
        ahead = job.look_ahead(request, future)
        fitted = run_job(job, progress)
        result = forecast_table(fitted, ahead, progress)
        if page:
            page.forecast(fitted, result, job, ahead, progress)
    return to_frame(result, job.panel.library)


@with_table_options
def fit(
    frame: Any,
    model: Model | None = None,
    *,
    fit_options: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **table: Unpack[TableOptions],
) -> TableFit:
    """Fit a table, and return a `TableFit` to forecast from, update or save."""
    model, options = Auto() if model is None else model, table_options(device, dtype, backend, seed)
    return run_job(Job.open(frame, model, table, fit_options, options, spare_labels=True), progress)
