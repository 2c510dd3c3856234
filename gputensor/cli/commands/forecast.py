"""The command `gputensor forecast`."""

from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given, numbers
from gputensor.cli.running import check_files, running, write_result


@opt.with_groups
def forecast(
    *,
    file: opt.OptionalFile = None,
    horizon: opt.Horizon,
    saved: opt.Saved = None,
    model: opt.ModelName = None,
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    samples: opt.Samples = 1000,
    sums: opt.Sums,
    future: opt.Future = None,
    out: opt.Out = None,
    report: opt.Report = None,
    job: opt.TableJob,
) -> None:
    """Forecast every series of a table, or of a saved fit."""
    from gputensor.cli.saved import choose_source, forecast_from

    with running(shared=saved is None):
        choose_source(file, saved, model, job)
        check_files(out, file, saved, future, *job.files())
        request = given(
            horizon=horizon,
            quantiles=numbers("--quantiles", quantiles),
            samples=samples,
            future=future,
        )
        request |= sums.arguments() | job.arguments() | {"report": report}
        if saved is None:
            result = gputensor.forecast(file, **job.settings.arguments(model or "auto"), **request)
        else:
            result = forecast_from(saved, **request)
        write_result(result, out)
