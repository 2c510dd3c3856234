"""Leave out the rows around a table's data: metadata above, totals among and footers below."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import logger
from gputensor.tables.cells.numbers import MARKERS, is_number
from gputensor.tables.cells.table import TEXT_TYPES, Table, named
from gputensor.tables.cells.times import is_date
from gputensor.tables.files.headers import is_prose
from gputensor.tables.roles.columns import Columns, kind_of_text
from gputensor.tables.roles.names import SOME_TOTAL, SUMMARY
from gputensor.tables.roles.time_axis import TimeAxis

_LONGEST_MARGIN = 60


def note_rows(table: Table, rows: Sequence[int] | np.ndarray, what: str) -> None:
    if len(rows):
        cells = (str(cell) for cell in table.frame.row(int(rows[0]))[:6] if cell not in (None, ""))
        note = "%s: %d row(s) of %s are left out, from row %d: %r"
        first = table.row_numbers[rows[0]]
        logger.warning(note, table.source, len(rows), what, first, " ".join(cells)[:60])


def _shape(text: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", text))


class _Edges:
    """Judges single rows at the top and the bottom of a table."""

    def __init__(self, columns: Columns, axis: TimeAxis, counts: Sequence[str]) -> None:
        self.table, self.down, self.counts = columns.table, axis.down, counts
        names = [name for name in self.table.frame.columns[:12] if name not in counts]
        self.labels = [name for name in names if columns[name].kind != "other"]

    def _texts(self, row: int, names: Sequence[str]) -> list[str]:
        cells = (self.table.frame[name][row] for name in names)
        return ["" if cell is None or cell != cell else str(cell).strip() for cell in cells]

    def _are_numbers(self, row: int) -> pl.Series:
        """Of its counts that are not missing."""
        cells = [one for one in self._texts(row, self.counts) if one.lower() not in MARKERS]
        return is_number(pl.Series(cells, dtype=pl.String)).drop_nulls()

    def has_time(self, row: int) -> bool:
        """A mistyped date has one: it is refused later, by its row."""
        usual = self._texts(len(self.table.frame) // 2, self.down)
        return any(
            kind_of_text(cell) != "words"
            or is_date(cell)
            or (_shape(cell) == _shape(like) and _shape(cell) != "a")
            or cell.replace(".", "").lstrip("-").isdigit()
            for cell, like in zip(self._texts(row, self.down), usual, strict=True)
            if cell
        )

    def is_metadata(self, row: int) -> bool:
        numbers = self._are_numbers(row)
        return bool(len(numbers)) and not (numbers.all() if self.down else numbers.any())

    def is_footer(self, row: int) -> bool:
        labels, numbers = [*filter(None, self._texts(row, self.labels))], self._are_numbers(row)
        if self.down:
            return not numbers.any() or any(is_prose(one) and ":" in one for one in labels)
        # A series may have no count yet. A footer comes after a gap, or reads as a sentence.
        gaps = np.diff(self.table.row_numbers[max(row - _LONGEST_MARGIN, 0) : row + 1]) > 1
        return not numbers.any() and (bool(gaps.any()) or any(map(is_prose, labels)))

    def is_total(self, row: int, stop: int) -> bool:
        """stop: the row after the data. A total with no label is known by its sums."""
        labels = [*filter(None, self._texts(row, self.labels))]
        if labels:
            return bool(self.down) and any(re.search(SUMMARY, one) for one in labels)
        text = self.table.frame[:stop].select(named(name).cast(pl.String) for name in self.counts)
        digits = text.select(pl.all().str.replace_all(r"\.0+$|[,.\s'’]", ""))
        values = digits.cast(pl.Float64, strict=False).fill_nan(None).fill_null(0).to_numpy()
        return bool(values[row].any() and (2 * values[row] == values.sum(0)).all())


def _total_rows(columns: Columns, axis: TimeAxis) -> pl.Expr | None:
    """Where a part of the time says Total, or is empty beside a label that does."""
    schema = columns.table.frame.schema

    def says(name: str, pattern: str) -> pl.Expr:
        return named(name).cast(pl.String).str.contains(pattern).fill_null(False)

    marks = [says(name, SUMMARY) for name in axis.down if schema[name] in TEXT_TYPES]
    labels = [name for name in schema.names()[:8] if schema[name] in TEXT_TYPES]
    if labels and any(columns.table.frame[name].has_nulls() for name in axis.down):
        undated = pl.any_horizontal(named(name).is_null() for name in axis.down)
        marks.append(undated & pl.any_horizontal(says(name, SOME_TOTAL) for name in labels))
    return pl.any_horizontal(marks) if marks else None


def without_margins(columns: Columns, axis: TimeAxis, free: Sequence[str]) -> Table:
    """The same table, if it has none."""
    table, marked = columns.table, _total_rows(columns, axis)
    if table.unread is not None:
        undated = [named(name).is_null() for name in axis.down]
        suspect = pl.any_horizontal(pl.lit(False) if marked is None else marked, *undated)
        if not table.unread.select(suspect.any()).collect().item():
            return table
        return without_margins(Columns(table.whole()), axis, free)
    numeric = (one.name for one in columns.outer(free) if one.is_numeric and one.role != "id")
    edges = _Edges(columns, axis, axis.across[:32] or [*numeric])
    first, stop = 0, len(table.frame)
    totals = np.zeros(stop, bool) if marked is None else table.frame.select(marked).to_series()
    totals = np.array(totals)
    footers: list[int] = []
    while stop > max(1, len(table.frame) - _LONGEST_MARGIN) and not edges.has_time(stop - 1):
        if edges.is_footer(stop - 1):
            footers.insert(0, stop - 1)
        elif edges.is_total(stop - 1, stop):
            totals[stop - 1] = True
        else:
            break
        stop -= 1
    while first < min(stop - 1, _LONGEST_MARGIN) and not edges.has_time(first):
        if not (axis.down or edges.is_metadata(first)):
            break
        first += 1
    if first and not any(edges.is_metadata(row) or edges.is_footer(row) for row in range(first)):
        totals[0] |= edges.is_total(0, stop)
        first = 0
    totals[:first] = totals[footers] = False
    left_out = totals.copy()
    left_out[:first] = left_out[footers] = True
    if left_out.all() or not left_out.any():
        return table
    note_rows(table, range(first), "metadata above the data")
    note_rows(table, np.flatnonzero(totals), "totals")
    note_rows(table, footers, "text below the data")
    return table.without(left_out)
