"""Progress bars, notes and score tables for a terminal."""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def printable(text: str) -> str:
    """With control characters spelled out: in a user's text they could command a terminal."""
    return re.sub(r"[\0-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def missing_package(error: ModuleNotFoundError) -> str | None:
    """The package for a note to name. None if the fault is ours, and nothing to install."""
    package = (error.name or "gputensor").partition(".")[0]
    return None if package == "gputensor" else package


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error. Where that is not a terminal, it prints one line at the end."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class Notes(logging.Handler):
    interrupted = False  # whether a note said that Ctrl-C cut a run short
    quiet = False

    def emit(self, record: logging.LogRecord) -> None:
        self.interrupted |= getattr(record, "interrupted", False)
        # Looked up each time: a live progress bar swaps sys.stderr to keep notes above it.
        if not self.quiet:
            print(f"note: {printable(record.getMessage())}", file=sys.stderr)


@contextmanager
def showing_notes() -> Iterator[Notes]:
    """Print the package's log on standard error. A terminal also sees each kernel compile."""
    logger, handler = logging.getLogger("gputensor"), Notes()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    compiling = logging.getLogger("gputensor.compiling")
    compiling.setLevel(logging.DEBUG if sys.stderr.isatty() else logging.NOTSET)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        compiling.setLevel(logging.NOTSET)


@contextmanager
def filtering_notes(keep: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Pass the package's log through a filter, which may also reword a note."""
    logger = logging.getLogger("gputensor")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


def print_table(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: Any) -> Text:
        if isinstance(value, float):
            return Text(f"{value:.3f}")
        return Text("" if value is None else printable(str(value)))

    table = Table(box=box.SIMPLE_HEAD)
    for position, name in enumerate(columns):
        table.add_column(Text(name), justify="right" if position else "left")
    for row in rows:
        table.add_row(*map(cell, row))
    Console().print(table)
