"""Lay a long or wide table out as [series, time] arrays."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from gputensor.kernels.errors import CellError, InputError
from gputensor.tables.calendars import Calendar, OffGrid, infer_calendar
from gputensor.tables.table import Table
from gputensor.tables.times import read_times

MAX_CELLS = 1_000_000_000

_log = logging.getLogger("gputensor")


@dataclass(frozen=True)
class Names:
    """The columns of a table by role. None means the usual name."""

    id: str | None = None
    time: str | None = None
    value: str | None = None


@dataclass(frozen=True)
class Panel:
    """Series on one calendar, which ends at the last step where any of them has a value."""

    source: str
    names: Names  # as found; a wide table has only `time`
    ids: pl.Series
    calendar: Calendar
    y: np.ndarray  # [series, time]
    regressors: dict[str, np.ndarray]  # [series or 1, time]; they may run on past y

    @contextmanager
    def naming_cells(self, first_step: int = 0, hint: str = "") -> Iterator[None]:
        """Put the table's IDs and times on a model's errors about cells."""
        try:
            yield
        except CellError as error:
            series = "" if error.series is None else f"series {self.ids[error.series]!r} at "
            time = self.calendar.times(np.array([first_step + error.step]))[0]
            raise InputError(f"{self.source}, {series}{time}: {error.problem}{hint}") from None


def find_column(table: Table, given: str | None, usual: str) -> str | None:
    if given is not None:
        return table.column(str(given)).name
    return next((name for name in table.frame.columns if name.lower() == usual), None)


def _resolve(table: Table, names: Names) -> Names:
    id_, time = find_column(table, names.id, "unique_id"), find_column(table, names.time, "ds")
    value = find_column(table, names.value, "y")
    if id_ is None:
        time = table.frame.columns[0] if time is None else time
        return Names(None, time, None if names.value is None else value)
    if time is None or value is None or len({id_, time, value}) < 3:
        raise InputError(
            f"{table.source} has the ID column {id_!r}, so it needs a time column (ds) and a value "
            f"column (y) too, or their names; {table.describe_columns()}"
        )
    return Names(id_, time, value)


_LAYOUT_HINT = (
    "; with no unique_id column the table is read as wide, one row for each time: "
    "for a long table, name its ID, time and value columns"
)


def _place_rows(table: Table, names: Names, freq: str | int | None) -> tuple[Calendar, np.ndarray]:
    assert names.time is not None
    try:
        times = read_times(table, names.time)
    except InputError as error:
        raise InputError(f"{error}{'' if names.id else _LAYOUT_HINT}") from None
    try:
        calendar = infer_calendar(times.unique().sort(), freq)
    except OffGrid as fault:
        row = (times == fault.time).arg_true()[0]
        hint = _LAYOUT_HINT if not names.id and times.is_duplicated().any() else ""
        raise table.fault(row, names.time, f"{fault.time} {fault.problem}{hint}") from None
    return calendar, calendar.steps(times)


def refuse_duplicates(table: Table, names: Names, cells: np.ndarray, rows: np.ndarray) -> None:
    for later in (~pl.Series(cells).is_first_distinct()).arg_true()[:1]:
        first, row = (table.row_numbers[rows[i]] for i in ((cells == cells[later]).argmax(), later))
        what = "series and time; keep one, or add them up" if names.id else f"time{_LAYOUT_HINT}"
        raise InputError(f"{table.source}: rows {first} and {row} have the same {what}")


def positions(values: pl.Series, known: pl.Series) -> np.ndarray:
    """Where each value is in `known`, or −1."""
    lookup = pl.DataFrame({"key": known}).with_row_index("position")
    found = pl.DataFrame({"key": values}).join(lookup, on="key", how="left", maintain_order="left")
    return found["position"].cast(pl.Int64).fill_null(-1).to_numpy()


def _wide_ids(table: Table, columns: Sequence[str]) -> pl.Series:
    own = dict(zip(table.frame.columns, table.labels, strict=True))
    labels = [own[name] for name in columns]
    return pl.Series(labels if all(isinstance(label, int) for label in labels) else columns)


def read_panel(
    table: Table, names: Names, regressors: Sequence[str], freq: str | int | None
) -> Panel:
    """A long table has a row for each series and time; a wide one a column for each series."""
    if table.frame.is_empty():
        raise InputError(f"{table.source} has no rows")
    names = _resolve(table, names)
    if taken := [name for name in regressors if name in (names.id, names.time, names.value)]:
        raise InputError(
            f"the column {taken[0]!r} is the ID, time or value, and cannot be a regressor"
        )
    others = [
        c for c in table.frame.columns if c not in (names.id, names.time, names.value, *regressors)
    ]
    calendar, steps = _place_rows(table, names, freq)
    span, columns = int(steps.max()) + 1, [names.value] if names.value else others
    if names.id:
        row_ids = table.filled(names.id)
        ids = row_ids.unique(maintain_order=True)
        owners = positions(row_ids, ids)
    else:
        if "" in columns:
            place = table.frame.columns.index("") + 1
            raise InputError(
                f"{table.source}: column {place} has values but no name; name or drop it"
            )
        ids, owners = _wide_ids(table, columns), np.zeros_like(steps)
    if len(ids) * span > MAX_CELLS:
        raise InputError(
            f"{table.source} has {len(ids):,} series over {span:,} steps of {calendar.frequency}, "
            f"past the limit of {MAX_CELLS:,} cells; split it by series"
        )
    refuse_duplicates(table, names, owners * span + steps, np.arange(len(steps)))

    def grid(name: str) -> np.ndarray:
        values = np.full((owners.max() + 1, span), np.nan)
        values[owners, steps] = table.numbers(name)
        return values

    if not columns:
        raise InputError(f"{table.source} has no column of counts; {table.describe_columns()}")
    y = np.concatenate([grid(name) for name in columns])
    observed_steps = np.flatnonzero(~np.isnan(y).all(0))
    if not len(observed_steps):
        raise InputError(f"{table.source} has no counts: every value is missing")
    y = y[:, : observed_steps[-1] + 1]
    panel = Panel(table.source, names, ids, calendar, y, {name: grid(name) for name in regressors})
    _note_gaps(panel)
    if names.value and others:
        _log.warning(
            "%s: the columns %s are not used; name any that are regressors", table.source, others
        )
    return panel


def _note_gaps(panel: Panel) -> None:
    missing = np.isnan(panel.y)
    empty = missing.all(1)
    after_start = (missing.sum(1) - missing.argmin(1))[~empty].sum()
    if after_start:
        _log.warning(
            "%s: %s steps after a series' start have no value; they count as missing, not as zero",
            panel.source,
            f"{after_start:,}",
        )
    if empty.any():
        first = panel.ids[int(empty.argmax())]
        _log.warning(
            "%s: %d series have no value at all, the first being %r",
            panel.source,
            empty.sum(),
            first,
        )
