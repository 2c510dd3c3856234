"""The command `gputensor explain`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given
from gputensor.cli.running import check_files, running, write_result


@opt.with_groups
def explain(
    *,
    file: opt.OptionalFile = None,
    saved: opt.Saved = None,
    model: Annotated[str | None, Option(help="auto (default), dcmm, poisson or bernoulli.")] = None,
    series: Annotated[
        list[str] | None,
        Option(help="The series to explain, such as milk,tea. Default: all.", show_default=False),
    ] = None,
    horizon: Annotated[int, Option(help="Steps of the forecast to take apart too.")] = 0,
    future: opt.Future = None,
    out: opt.Out = None,
    parts: Annotated[
        Path | None, Option(help="A .csv or .parquet file for the fitted values and their parts.")
    ] = None,
    picture: Annotated[Path | None, Option(help="A .png, .svg or .pdf file.")] = None,
    job: opt.TableJob,
) -> None:
    """Say what each series' level, trend, seasons, holidays and regressors do."""
    from gputensor.cli.saved import choose_source, open_fit
    from gputensor.models.storage.files import replacing

    with running():
        choose_source(file, saved, model, job)
        inputs = file, saved, future, *job.files()
        check_files(out, *inputs)
        check_files(parts, *inputs, out)
        check_files(picture, *inputs, suffixes=(".png", ".svg", ".pdf"))
        options = given(series=series, horizon=horizon, future=future)
        if saved is None:
            options |= job.settings.arguments(model or "auto") | job.arguments()
            explanation = gputensor.explain(file, **options)
        else:
            fit = open_fit(saved, job.run.device, job.run.backend)
            explanation = gputensor.explain(fit, **options, **job.table)
        if picture:
            with replacing(picture) as draft:
                explanation.plot().savefig(draft, format=picture.suffix[1:].lower(), dpi=120)
        if parts:
            write_result(explanation.parts, parts)
        write_result(explanation.effects, out)
