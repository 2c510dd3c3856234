"""The commands' work on a saved fit."""

from pathlib import Path
from typing import Any

import polars as pl

import gputensor
from gputensor import reports
from gputensor.cli.choices import given, refuse_options
from gputensor.cli.options import TableJob
from gputensor.fits.device_choice import table_options, with_device
from gputensor.fits.horizon import Request
from gputensor.fits.table_fit import TableFit, job_of
from gputensor.kernels.runtime.errors import InputError


def open_fit(path: Path, device: str | None, backend: Any) -> TableFit:
    options = table_options(device, None, backend, None)
    fit = gputensor.load(path, device=options.device, backend=backend)
    if not isinstance(fit, TableFit):
        raise InputError(
            f"{path} is a fit of a tensor, and has no names or calendar; "
            "save one from `gputensor fit` or `gt.fit`"
        )
    job = job_of(fit)
    cells = len(fit.ids) * job.panel.steps
    chosen = with_device(options, cells, [job.model], job.fit_options).device
    return fit if chosen == options.device else gputensor.load(path, device=chosen, backend=backend)


def choose_source(file: Path | None, saved: Path | None, model: str | None, job: TableJob) -> None:
    """A saved fit takes further closed days and events, and no other option of a table."""
    if (file is None) == (saved is None):
        raise InputError("give either a FILE, or a saved fit with --from")
    if saved is not None:
        fixed = {**job.table, **vars(job.settings), "closed": None, "holidays": None}
        refuse_options(given(model=model, **fixed), "--from, because the fit has its own")


def forecast_from(
    path: Path, report: Path | None, device: str | None, backend: str, **options: Any
) -> pl.DataFrame:
    fit = open_fit(path, device, backend)
    with reports.writing(report, [path]) as page:
        result = fit.forecast(**options)
        if page:
            asked = {name: value for name, value in options.items() if name in Request._fields}
            request = Request(**asked).checked()
            job = job_of(fit).extended(options.get("closed", ()), options.get("holidays"))
            ahead = job.look_ahead(request, options.get("future"))
            page.forecast(fit, result, None, ahead, options["progress"])
    return result
