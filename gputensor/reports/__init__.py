"""One self-contained page about a job. Without one, nothing here loads matplotlib."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.execution.process_group import current_process_group
from gputensor.models.storage.files import PathLike, replacing
from gputensor.tables.output import check_output

if TYPE_CHECKING:
    from gputensor.reports.report import Report


@contextmanager
def writing(path: PathLike | None, inputs: Sequence[object]) -> Iterator["Report | None"]:
    """Yield a report to fill, if there is a path. It lists the warnings given meanwhile."""
    if path is None:
        yield None
        return
    from gputensor.reports.report import Report

    check_output(path, (".html", ".htm"), inputs)
    if current_process_group().size > 1:
        raise InputError("a report is made by one process, not by several")
    report, collector = Report(), BufferingHandler(sys.maxsize)
    collector.setLevel(logging.WARNING)
    # With a handler of ours, Python would no longer print a warning that nothing else handles.
    handlers: list[logging.Handler] = [collector]
    if logging.lastResort and not logger.hasHandlers():
        handlers.append(logging.lastResort)
    for handler in handlers:
        logger.addHandler(handler)
    try:
        yield report
    finally:
        for handler in handlers:
            logger.removeHandler(handler)
    with replacing(path) as draft:
        draft.write_text(report.finished(collector.buffer), "utf-8")
