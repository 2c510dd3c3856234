"""The commands' work on a saved fit."""

from pathlib import Path
from typing import Any

import polars as pl

from gputensor import reports
from gputensor.fitting.horizon import Request
from gputensor.fitting.table_fit import TableFit
from gputensor.fitting.table_job import table_options
from gputensor.jobs.loading import load
from gputensor.kernels.runtime.errors import InputError


def open_fit(path: Path, device: str | None, backend: Any) -> TableFit:
    fit = load(path, device=table_options(device, None, backend, None).device, backend=backend)
    if not isinstance(fit, TableFit):
        raise InputError(
            f"{path} is a fit of a tensor, and has no names or calendar; "
            "save one from `gputensor fit` or `gt.fit`"
        )
    return fit


def forecast_from(
    path: Path, report: Path | None, device: str | None, backend: str, **options: Any
) -> pl.DataFrame:
    fit = open_fit(path, device, backend)
    with reports.writing(report, [path]) as page:
        result = fit.forecast(**options)
        if page:
            request = Request.checked(options["horizon"], options["samples"], options["quantiles"])
            page.forecast(fit, result, None, request, options["progress"])
    return result
