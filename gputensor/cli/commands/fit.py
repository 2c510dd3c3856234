"""The command `gputensor fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.running import check_fit_file, running
from gputensor.kernels.runtime.errors import logger


@opt.with_groups
def fit(
    *,
    file: opt.File,
    out: Annotated[Path, Option(help="The file for the fit, such as sales.safetensors.")],
    model: opt.ModelName = None,
    job: opt.TableJob,
) -> None:
    """Fit a table and save the fit, for `update` and `forecast --from`."""
    from gputensor.fitting.table_fit import job_of
    from gputensor.models.running.team import current_team
    from gputensor.models.storage.locking import holding

    with running(shared=True):
        check_fit_file(out, file, *job.files())
        options = job.arguments()
        fitted = gputensor.fit(file, **job.settings.arguments(model or "auto"), **options)
        with holding(out):  # an update under way would otherwise save over this fit
            if job_of(fitted).wanted.team.size > 1 or current_team().rank == 0:
                fitted.save(out)
        logger.info("saved the fit up to %s in %s", fitted.last_time, out)
