"""The command `gputensor backtest`."""

from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given, items
from gputensor.cli.running import check_files, running, write_result
from gputensor.models.registry import MODELS


@opt.with_groups
def backtest(
    *,
    file: opt.File,
    horizon: opt.Horizon,
    model: Annotated[
        list[str] | None, Option(help=f"Any of {', '.join(MODELS)}. Default: auto,empirical.")
    ] = None,
    windows: Annotated[int, Option(help="Number of forecast origins.")] = 4,
    step: Annotated[int | None, Option(help="Steps between origins. Default: the horizon.")] = None,
    by: Annotated[str | None, Option(help="Split the scores by series, horizon or window.")] = None,
    samples: opt.Samples = 1000,
    sums: opt.Sums,
    out: opt.Out = None,
    report: opt.Report = None,
    job: opt.TableJob,
) -> None:
    """Score models on the end of a table, from a rolling origin."""
    with running(shared=True):
        check_files(out, file, *job.files())
        models, fit_options = job.settings.build(items(*model or ["auto,empirical"]))
        options = given(windows=windows, step=step, by=by, samples=samples, report=report)
        options |= sums.arguments() | job.arguments()
        write_result(
            gputensor.backtest(file, models, horizon=horizon, fit_options=fit_options, **options),
            out,
        )
