"""Each model from end to end, on real data that ship with the package."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from gputensor import data, reports
from gputensor.fits.device_choice import table_options
from gputensor.fits.evaluation import BANDS
from gputensor.fits.horizon import Request
from gputensor.fits.job import Job
from gputensor.fits.table_fit import forecast_table, run_job
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.storage.files import replacing
from gputensor.plot.forecasts import draw_fans
from gputensor.tables.output import write_table
from gputensor.terminal import print_table

_SHOWN = ("model", "crps", "rmse", "mad", "zape", "pit90")


class _Demo(NamedTuple):
    what: str
    credit: str
    file: Path
    horizon: int
    settings: Mapping[str, Any] = {}
    change: Callable[[pl.DataFrame], pl.DataFrame] | None = None
    fit_options: Mapping[str, Any] = {}


_SALES = _Demo("Daily sales of grocery items", data.GROCERY_CREDIT, data.GROCERY_SALES, 14)
_WORDS = _Demo(
    "Words in the State of the Union addresses",
    data.WORDS_CREDIT,
    data.ADDRESS_WORDS,
    1,
    {"rank": 25},
    fit_options={"warmup": 250, "draws": 50, "thin": 3},
)
_DEPARTURES = _Demo(
    "Hourly departures from New York by airport and airline",
    data.FLIGHTS_CREDIT,
    data.DEPARTURES,
    48,
    {"rank": 8},
)
_LATE = _Demo(
    "Hourly late departures from New York's airports",
    data.FLIGHTS_CREDIT,
    data.LATE_DEPARTURES,
    24,
    {"max_lag": 24},
)
_CANCELLED = _Demo(
    "Daily cancelled flights at New York's airports", data.FLIGHTS_CREDIT, data.CANCELLATIONS, 14
)
_DEMOS = {
    "bernoulli": _SALES._replace(
        what="Whether grocery items sold on a day",
        change=lambda sales: sales.with_columns(pl.col("y").clip(0, 1)),
    ),
    "normal": _SALES._replace(
        what="Total daily grocery sales",
        change=lambda sales: sales.group_by("ds").agg(total=pl.sum("y")),
    ),
    "pgds": _WORDS,
    "blrhs": _DEPARTURES,
    "least-squares": _DEPARTURES,
    "btf": _LATE,
    "par": _LATE,
    "inar": _SALES._replace(
        what="Daily sales of the grocery items whose variance is near their mean",
        change=lambda sales: sales.filter((pl.var("y") / pl.mean("y")).over("unique_id") < 1.3),
    ),
    "pyinar": _CANCELLED,
}


def run_demo(name: str, model: Any, folder: Path, device: str | None, progress: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    demo, options = _DEMOS.get(name, _SALES), table_options(device, None, "auto", 0)
    table = demo.file if demo.change is None else demo.change(pl.read_csv(demo.file))
    request = Request(demo.horizon, 1000, tuple(sorted((*BANDS, 0.5))))
    with reports.writing(folder / "report.html", []) as page:
        assert page is not None
        job = Job.open(table, replace(model, **demo.settings), {}, demo.fit_options, options)
        fitted = run_job(job, progress)
        ahead = job.look_ahead(request, None)
        result = forecast_table(fitted, ahead, progress)
        page.paragraph(f"{demo.what} ({demo.credit}).")
        evaluation = page.forecast(fitted, result, job, ahead, progress)
    write_table(result, folder / "forecast.csv")
    with replacing(folder / "forecast.png") as draft:
        draw_fans(job.panel, result, None, max(56, 2 * demo.horizon)).savefig(draft, dpi=120)

    assert evaluation is not None
    print(f"{demo.what}: {len(job.panel.y)} series ({demo.credit}).")
    print(f"Backtest over the last {len(evaluation.starts)} window(s) of {demo.horizon} step(s):")
    print_table(_SHOWN, evaluation.table(None).select(_SHOWN).rows())
    print("Lower is better, except that pit90 is 0.9 for a calibrated forecast.")
    print(f"Forecast table: {folder / 'forecast.csv'}")
    print(f"Fan chart:      {folder / 'forecast.png'}")
    print(f"Report:         {folder / 'report.html'}")
