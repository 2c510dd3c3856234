"""How every layer tells the caller of trouble: the errors, and the logger of the notes."""

import logging

logger = logging.getLogger("gputensor")


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the place."""


class ProcessGroupError(RuntimeError):
    """Another of the processes that share a fit has stopped, or cannot be reached."""


class DeviceError(RuntimeError):
    """A GPU cannot do the work: its kernels fail their checks, or one has faulted."""


class CellError(InputError):
    """A fault in one cell of a [series, time] array. A table puts its own names on the place."""

    def __init__(self, problem: str, series: int | None, step: int) -> None:
        super().__init__(problem, series, step)
        self.problem, self.series, self.step = problem, series, step

    def __str__(self) -> str:
        series = "" if self.series is None else f"series {self.series}, "
        return f"{series}step {self.step}: {self.problem}"
