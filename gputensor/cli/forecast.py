"""The command `gputensor forecast`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given, numbers
from gputensor.cli.running import check_files, refuse_options, running, write_result
from gputensor.kernels.runtime.errors import InputError


@opt.with_groups
def forecast(
    *,
    file: opt.OptionalFile = None,
    horizon: opt.Horizon,
    saved: Annotated[
        Path | None, Option("--from", help="A fit that `fit` saved, in place of FILE.")
    ] = None,
    model: opt.ModelName = None,
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    samples: opt.Samples = 1000,
    future: Annotated[Path | None, Option(help="The regressors' values over the horizon.")] = None,
    out: opt.Out = None,
    report: opt.Report = None,
    job: opt.TableJob,
) -> None:
    """Forecast every series of a table, or of a saved fit."""
    with running(shared=saved is None):
        if (file is None) == (saved is None):
            raise InputError("give either a FILE, or a saved fit with --from")
        check_files(out, file, saved, future, job.settings.checkpoint)
        request = given(
            horizon=horizon,
            quantiles=numbers("--quantiles", quantiles),
            samples=samples,
            future=future,
        )
        request |= job.context.arguments() | job.run.arguments() | {"report": report}
        if saved is None:
            result = gputensor.forecast(
                file,
                **job.settings.arguments(model or "auto"),
                **request,
                **job.reading.arguments(),
            )
        else:
            from gputensor.cli.saved import forecast_from

            fixed = vars(job.reading) | vars(job.settings) | vars(job.context) | {"closed": None}
            refuse_options(given(model=model, **fixed), "--from, because the fit has its own")
            result = forecast_from(saved, **request)
        write_result(result, out)
