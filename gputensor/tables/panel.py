"""Lay a long or wide table out as [series, time] arrays."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from gputensor.kernels.errors import CellError, InputError
from gputensor.tables.calendars import Calendar, OffGrid, infer_calendar
from gputensor.tables.roles import LAYOUT_HINT, Names, count_columns, resolve_names
from gputensor.tables.table import Table
from gputensor.tables.times import read_times

MAX_CELLS = 1_000_000_000

_log = logging.getLogger("gputensor")


@dataclass(frozen=True)
class Panel:
    """Series on one calendar."""

    source: str
    names: Names  # as found; a wide table has only `time`
    ids: pl.Series
    calendar: Calendar
    y: np.ndarray  # [series, time]
    regressors: dict[str, np.ndarray]  # [series or 1, time]; they may run on past y
    columns: Sequence[str]  # those that y came from
    row_cells: np.ndarray  # each row's step; in a long table, plus its series × span
    span: int  # the steps that have rows, with or without counts

    @contextmanager
    def naming_cells(self, first_step: int = 0, hint: str = "") -> Iterator[None]:
        """Put the table's IDs and times on a model's errors about cells."""
        try:
            yield
        except CellError as error:
            series = "" if error.series is None else f"series {self.ids[error.series]!r} at "
            time = self.calendar.time(first_step + error.step)
            raise InputError(f"{self.source}, {series}{time}: {error.problem}{hint}") from None


def _place_rows(table: Table, names: Names, freq: str | int | None) -> tuple[Calendar, np.ndarray]:
    assert names.time is not None
    try:
        times = read_times(table, names.time)
    except InputError as error:
        raise InputError(f"{error}{'' if names.id else LAYOUT_HINT}") from None
    try:
        calendar = infer_calendar(times.unique().sort(), freq)
    except OffGrid as fault:
        row = (times == fault.time).arg_true()[0]
        hint = LAYOUT_HINT if not names.id and times.is_duplicated().any() else ""
        raise table.fault(row, names.time, f"{fault.time} {fault.problem}{hint}") from None
    return calendar, calendar.steps(times)


def _refuse_interleaving(
    table: Table, calendar: Calendar, owners: np.ndarray, steps: np.ndarray
) -> None:
    """Weekly series on different weekdays would pass, together, for daily ones."""
    any_own_step = np.zeros(owners.max() + 1, steps.dtype)
    any_own_step[owners] = steps
    if (stride := np.gcd.reduce(steps - any_own_step[owners])) > 1:
        raise InputError(
            f"{table.source}: each series has a row every {stride} steps of {calendar.frequency}, "
            "but not on the same ones; align their times, or set freq"
        )


def refuse_duplicates(table: Table, cells: np.ndarray, rows: np.ndarray, what: str) -> None:
    for later in (~pl.Series(cells).is_first_distinct()).arg_true()[:1]:
        first, row = (table.row_numbers[rows[i]] for i in ((cells == cells[later]).argmax(), later))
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
    table: Table,
    names: Names,
    regressors: Sequence[str],
    freq: str | int | None,
    *,
    whole: bool = False,
    others: Sequence[str] = (),
) -> Panel:
    """A long table has a row for each series and time; a wide one a column for each series.

    whole: keep the steps after the last one at which any series has a value.
    others: columns that hold no counts, and that the caller reads.
    """
    if table.frame.is_empty():
        raise InputError(f"{table.source} has no rows")
    names = resolve_names(table, names)
    calendar, steps = _place_rows(table, names, freq)
    span, columns = int(steps.max()) + 1, count_columns(table, names, [*regressors, *others])
    if names.id:
        row_ids = table.filled(names.id)
        ids = row_ids.unique(maintain_order=True)
        owners = positions(row_ids, ids)
        if freq is None:
            _refuse_interleaving(table, calendar, owners, steps)
    else:
        ids, owners = _wide_ids(table, columns), np.zeros_like(steps)
    if len(ids) * span > MAX_CELLS:
        raise InputError(
            f"{table.source} has {len(ids):,} series over {span:,} steps of {calendar.frequency}, "
            f"past the limit of {MAX_CELLS:,} cells; split it by series"
        )
    same = "series and time; keep one, or add them up" if names.id else f"time{LAYOUT_HINT}"
    row_cells = owners * span + steps
    refuse_duplicates(table, row_cells, np.arange(len(steps)), same)

    def grid(matrix: np.ndarray) -> np.ndarray:
        values = np.full((len(matrix), owners.max() + 1, span), np.nan)
        values[:, owners, steps] = matrix
        return values.reshape(-1, span)

    y = grid(table.matrix(columns))
    observed_steps = np.flatnonzero(~np.isnan(y).all(0))
    if not len(observed_steps):
        raise InputError(f"{table.source} has no counts: every value is missing")
    y = y if whole else y[:, : observed_steps[-1] + 1]
    known = {name: grid(table.numbers(name)[None]) for name in regressors}
    panel = Panel(table.source, names, ids, calendar, y, known, columns, row_cells, span)
    _note_gaps(panel, whole)
    return panel


def _note_gaps(panel: Panel, whole: bool) -> None:
    missing = np.isnan(panel.y)
    empty = missing.all(1)
    after_start = (missing.sum(1) - missing.argmin(1))[~empty].sum()
    if after_start:
        _log.warning(
            "%s: %s steps after a series' start have no value; they count as missing, not as zero",
            panel.source,
            f"{after_start:,}",
        )
    if not whole and 2 * (current := (~missing[:, -1]).sum()) < len(missing):
        last = panel.calendar.time(missing.shape[1] - 1)
        _log.warning(
            "%s ends at %s, where only %d of %d series have a value",
            panel.source,
            last,
            current,
            len(missing),
        )
    if empty.any():
        first = panel.ids[int(empty.argmax())]
        _log.warning(
            "%s: %d series have no value at all, the first being %r",
            panel.source,
            empty.sum(),
            first,
        )
