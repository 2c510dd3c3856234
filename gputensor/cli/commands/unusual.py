"""The command `gputensor unusual`."""

from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.running import check_files, running, write_result


@opt.with_groups
def unusual(
    *,
    file: opt.File,
    last: Annotated[int, Option(help="The number of steps to check, at the end.")] = 1,
    level: Annotated[float, Option(help="List tail probabilities below this.")] = 0.001,
    model: Annotated[str, Option(help="auto, multiscale, btf or a dynamic model.")] = "auto",
    out: opt.Out = None,
    job: opt.TableJob,
) -> None:
    """List the latest counts that their one-step forecasts found very unlikely."""
    with running():
        check_files(out, file, *job.files())
        options = job.settings.arguments(model) | job.arguments()
        write_result(gputensor.unusual(file, last=last, level=level, **options), out)
