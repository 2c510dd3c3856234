"""The command `gputensor update`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gputensor.cli import options as opt
from gputensor.cli.choices import items
from gputensor.cli.running import check_fit_file, running
from gputensor.kernels.runtime.errors import logger
from gputensor.tables.options import ReadOptions


@opt.with_groups
def update(
    *,
    saved: Annotated[Path, Argument(metavar="FIT", help="A fit that `fit` or `update` saved.")],
    file: Annotated[Path, Argument(help="The rows that follow the fit's, in any kind of file.")],
    out: Annotated[
        Path | None, Option(help="The file for the new fit. Default: FIT itself.")
    ] = None,
    closed: Annotated[
        list[str] | None, Option(help="Further dates with no sales.", show_default=False)
    ] = None,
    holidays: Annotated[
        list[str] | None, Option(help="A file of further events.", show_default=False)
    ] = None,
    reading: ReadOptions,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    progress: opt.ShowProgress = None,
) -> None:
    """Add later rows to a saved fit. If anything is wrong with them, the fit stays as it was.

    A second update of the same file waits for the first, and then goes on from its result.
    """
    from gputensor.cli.saved import open_fit
    from gputensor.models.contract import was_interrupted
    from gputensor.models.storage.locking import holding

    with running(shared=True), holding(target := out or saved) as require_unchanged:
        events = opt.items_or_files(holidays or ())
        fitted = open_fit(saved, device, backend)
        check_fit_file(target, file, *map(Path, events))
        fitted = fitted.update(
            file,
            closed=items(*closed or ()),
            holidays=events,
            progress=opt.wants_bar(progress),
            **reading,
        )
        # A run cut short must not replace a whole one.
        if was_interrupted(fitted.fit):
            raise typer.Exit(130)
        require_unchanged()
        fitted.save(target)
        logger.info("saved the fit up to %s in %s", fitted.last_time, target)
