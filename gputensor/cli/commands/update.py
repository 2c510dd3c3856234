"""The command `gputensor update`."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gputensor.cli import options as opt
from gputensor.cli.choices import items
from gputensor.cli.running import check_files, running


@opt.with_groups
def update(
    *,
    saved: Annotated[Path, Argument(metavar="FIT", help="A fit that `fit` or `update` saved.")],
    file: Annotated[Path, Argument(help="The rows that follow the fit's, in any kind of file.")],
    out: Annotated[
        Path | None, Option(help="The file for the new fit. Default: FIT itself.")
    ] = None,
    closed: opt.Closed = None,
    holidays: Annotated[
        list[str] | None, Option(help="A file of further events.", show_default=False)
    ] = None,
    reading: opt.Reading,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    progress: opt.ShowProgress = None,
) -> None:
    """Add later rows to a saved fit. If anything is wrong with them, the fit stays as it was."""
    from gputensor.cli.saved import open_fit

    with running(shared=True):
        events = opt.holiday_sources(holidays or ())
        check_files(out or saved, file, *map(Path, events), suffixes=())
        fitted = open_fit(saved, device, backend).update(
            file,
            closed=items(*closed or ()),
            holidays=events,
            progress=opt.wants_bar(progress),
            **reading.arguments(),
        )
        # A run cut short must not replace a whole one.
        if getattr(fitted.fit, "interrupted", False):
            raise typer.Exit(130)
        fitted.save(out or saved)
        logging.getLogger("gputensor").info(
            "saved the fit up to %s in %s", fitted.last_time, out or saved
        )
