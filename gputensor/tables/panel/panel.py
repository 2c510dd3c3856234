"""Series on one calendar, as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.kernels.runtime.errors import CellError, InputError
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.process_group import ALONE, ProcessGroup
from gputensor.models.inputs.batch import Batch
from gputensor.tables.calendar.calendars import Calendar
from gputensor.tables.calendar.partial import Coverage
from gputensor.tables.options import ReadOptions
from gputensor.tables.panel.attendance import Attendance
from gputensor.tables.panel.categories import Categories, indicator_names
from gputensor.tables.roles.roles import Roles

MAX_CELLS = 1_000_000_000


@dataclass(frozen=True, kw_only=True)
class Panel:
    source: str
    library: Any  # of the frames that results should be
    reading: ReadOptions  # with the date format that the table settled
    roles: Roles
    ids: pl.Series
    appearance: np.ndarray  # [series]: ranks in the table, which results follow
    calendar: Calendar
    batch: Batch  # of arrays. It has events only once a job adds them for its model
    unavailable: np.ndarray  # [series or 1, time], boolean; it may run on past y
    labels: dict[str, np.ndarray]  # by column, as the batch's groups; empty where it is not known
    categories: Categories
    attendance: Attendance
    coverage: Coverage
    processes: ProcessGroup = ALONE  # whose other processes hold the other series

    @property
    def y(self) -> np.ndarray:
        """[series, time]"""
        return self.batch.y

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def order(self) -> np.ndarray:
        """The series as the table has them."""
        return self.appearance.argsort()

    @property
    def regressor_columns(self) -> list[str]:
        """As the table has them: a column of words is several regressors, or none."""
        made = {one for name in self.categories for one in indicator_names(name, self.categories)}
        return [*(name for name in self.batch.regressors if name not in made), *self.categories]

    def with_counts(self, y: np.ndarray) -> "Panel":
        return replace(self, batch=self.batch.with_counts(y))

    def with_regressors(self, regressors: dict[str, np.ndarray]) -> "Panel":
        return replace(self, batch=replace(self.batch, regressors=regressors))

    def take(self, rows: np.ndarray) -> "Panel":
        """Some of its series."""
        return replace(
            self,
            ids=self.ids.gather(rows),
            appearance=self.appearance[rows],
            batch=self.batch.take(rows),
            unavailable=self.unavailable[rows] if len(self.unavailable) > 1 else self.unavailable,
            attendance=self.attendance.take(rows),
            labels={name: one[rows] for name, one in self.labels.items()},
        )

    @contextmanager
    def naming_cells(self, first_step: int = 0, hint: str = "") -> Iterator[None]:
        """Put the table's IDs and times on a model's errors about cells."""
        try:
            yield
        except CellError as error:
            series = "" if error.series is None else f"series {self.ids[error.series]!r} at "
            time = self.calendar.time(first_step + error.step)
            if "is not a whole number" in error.problem:
                hint += "; for amounts such as kilograms, fit the default model with amounts=True"
            raise InputError(f"{self.source}, {series}{time}: {error.problem}{hint}") from None

    def last(self, steps: int) -> "Panel":
        """Its last steps, with what it knows beyond them."""
        start = max(self.steps - steps, 0)
        return replace(
            self,
            calendar=self.calendar.from_step(start),
            batch=self.batch.during(slice(start, None)).map(np.ndarray.copy),
            unavailable=self.unavailable[:, start:].copy(),
        )


def sorted_ids(ids: pl.Series) -> pl.Series:
    """As text, but with numbers in it by size: item 2 comes before item 10."""
    text = ids.cast(pl.String)
    padded = text.str.replace_all("([0-9]+)", "0" * 20 + "$1")
    padded = padded.str.replace_all("0*([0-9]{20})", "$1")
    return pl.DataFrame({"id": ids, "padded": padded, "text": text}).sort("padded", "text")["id"]


def check_cells(source: str, series: int, steps: int, layers: int, calendar: Calendar) -> None:
    """Before the allocation. layers: the counts and each regressor."""
    if series * steps > MAX_CELLS:
        raise InputError(
            f"{source} has {series:,} series over {steps:,} steps of {calendar.frequency}, "
            f"past the limit of {MAX_CELLS:,} cells; split it by series"
        )
    needs = {f"{series:,} series over {steps:,} steps: split it": (4 + 8 * layers) * series * steps}
    require_memory(source, needs, torch.device("cpu"))
