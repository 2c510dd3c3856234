"""A table from a file or a data frame, which can name the row and column of any of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells import numbers
from gputensor.tables.cells.numbers import DASHES, MARKERS, Fault, is_number
from gputensor.tables.options import ReadOptions, reading_of, spelled

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_ROW = "\0row"  # no file's column has this name


class Matrix(NamedTuple):
    """The counts of an array file, whose table holds only the series' names."""

    values: np.ndarray  # [series, time]; it may be mapped from the file
    times: pl.Series


class Stacking(NamedTuple):
    """How a table with years one way and months the other became one with a row for each cell."""

    original: "Table"
    header: str  # the column with the name that each cell stood under
    value: str


Markers = Literal["refused", "noted", "silent"]


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    source: str  # what an error calls the table
    row_numbers: np.ndarray  # what it calls each row
    labels: tuple[Any, ...]  # the columns' own names, which pandas does not keep to text
    library: Any = None  # the caller's data frame library, if it is not polars
    native: Any = None  # a pandas frame itself, with any index that counts as its first columns
    index_names: tuple[Any, ...] = ()  # that index's
    reading: ReadOptions = field(default_factory=reading_of)
    separator: str | None = None  # of a text file
    workbook: bool = False  # its own numbers and dates come as text too, in one fixed form
    matrix: Matrix | None = None
    unread: pl.LazyFrame | None = None  # all of a Parquet file, if `frame` is only its first rows
    stacking: Stacking | None = None

    def fault(self, row: int, column: str, problem: str) -> InputError:
        if self.stacking and column == self.stacking.value and self.stacking.header in self.frame:
            column = self.frame[self.stacking.header][int(row)]
        cell = f"row {self.row_numbers[row]}, column {column!r}"
        return InputError(f"{self.source}, {cell}: {problem}")

    def error(self, predicate: str) -> InputError:
        """A sentence with the table as its subject."""
        return InputError(f"{self.source} {predicate}")

    def lacks(self, what: str) -> InputError:
        return self.error(f"has no {what}; {self.describe_columns()}")

    def column(self, name: str) -> pl.Series:
        if (found := self.find(name)) is None:
            raise self.lacks(f"column {name!r}")
        return self.frame[found]

    def find(self, *spellings: str | None) -> str | None:
        """The first column that has one of these names: exactly, or else in another letter case."""
        names = self.frame.columns
        known = {name.lower(): name for name in reversed(names)} | {name: name for name in names}
        given = (name for name in spellings if name is not None)
        wanted = (form for name in given for form in (name, name.strip().lower()))
        return next((known[name] for name in wanted if name in known), None)

    def describe_columns(self) -> str:
        names = self.frame.columns
        return "its columns are " + ", ".join(map(repr, names[:8])) + (", …" if names[8:] else "")

    def with_column(self, column: pl.Expr) -> "Table":
        unread = None if self.unread is None else self.unread.with_columns(column)
        return replace(self, frame=self.frame.with_columns(column), unread=unread)

    def take(self, columns: Sequence[str], rows: pl.Expr | None = None) -> "Table":
        """Some columns of the rows that meet a condition, read now if they were not."""
        chosen = self._numbered() if rows is None else self._numbered().filter(rows)
        return self._collected(chosen.select(_ROW, *map(named, columns)))

    def distinct(self, name: str) -> "Table":
        """One column, at the rows where each of its values first appears."""
        name = self.column(name).name
        return self._collected(self._numbered().group_by(named(name)).agg(pl.min(_ROW)).sort(_ROW))

    def lazy(self) -> pl.LazyFrame:
        """All its rows, read or not."""
        return self.frame.lazy() if self.unread is None else self.unread

    def whole(self) -> "Table":
        return self if self.unread is None else self._collected(self._numbered())

    def without(self, rows: np.ndarray) -> "Table":
        """rows: true for each that is left out. The table is whole."""
        native = None if self.native is None else self.native[~rows]
        frame = self.frame.filter(~rows)
        return replace(self, frame=frame, row_numbers=self.row_numbers[~rows], native=native)

    def count_distinct(self, *names: str) -> int:
        """The number of different rows in these columns."""
        values = pl.struct(map(named, names)) if names[1:] else named(names[0])
        return self.lazy().select(values.n_unique()).collect().item()

    def decimal_mark(self, names: Sequence[str]) -> str | None:
        """The one that these columns show."""
        columns = (self.frame.get_column(name) for name in names)
        text = [one.cast(pl.String) for one in columns if one.dtype in TEXT_TYPES]
        if not text or self.workbook:
            return None
        return numbers.shown_mark(pl.concat(text, rechunk=True))

    def _numbered(self) -> pl.LazyFrame:
        if self.unread is not None:
            return self.unread.with_row_index(_ROW, 1)
        return self.frame.with_columns(pl.Series(_ROW, self.row_numbers)).lazy()

    def _collected(self, query: pl.LazyFrame) -> "Table":
        frame = query.collect(engine="auto" if self.unread is None else "streaming")
        rows = frame.drop_in_place(_ROW).cast(pl.Int64).to_numpy()
        own = dict(zip(self.frame.columns, self.labels, strict=False))
        labels = tuple(own.get(name, name) for name in frame.columns)
        return replace(self, frame=frame, row_numbers=rows, labels=labels, unread=None)

    def filled(self, name: str) -> pl.Series:
        """A column that must have a value in every row. Text loses the spaces around it."""
        values = self.column(name)
        if values.dtype in TEXT_TYPES:
            values = texts_of(values)
        elif values.dtype.is_float():
            values = values.fill_nan(None)
        for row in values.is_null().arg_true()[:1]:
            raise self.fault(row, name, "the cell is empty")
        return values

    def numbers(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for a missing value."""
        return self.columns_of_numbers([self.column(name).name])[0]

    def columns_of_numbers(
        self, names: Sequence[str], *, counts: bool = False, markers: Markers = "refused"
    ) -> np.ndarray:
        """[column, row] float64. All text is parsed in one go: a wide table has many columns.

        markers: what becomes of cells such as "...", which otherwise count as missing.
        """
        columns = [self.frame.get_column(name) for name in names]
        text = np.array([one.dtype in TEXT_TYPES for one in columns])
        values = np.empty((len(columns), len(self.frame)))
        for index in np.flatnonzero(~text):
            column = columns[index]
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
                problem = f"it holds {column.dtype}, not numbers"
                raise InputError(f"{self.source}, column {column.name!r}: {problem}")
            values[index] = column.cast(pl.Float64).to_numpy()
        if text.any():
            worded = [columns[index] for index in np.flatnonzero(text)]
            values[text] = self._parse(worded, counts, markers)
        return values

    def _unmarked(self, text: pl.Series, noted: bool, fault: Fault) -> pl.Series:
        if text.cast(pl.Int64, strict=False).null_count() == text.null_count():
            return text
        marked = text.is_in([*MARKERS, *map(str.upper, MARKERS)])
        if not marked.any():
            return text
        dashes, absent = text.is_in(DASHES).fill_null(False), self.reading["absent"]
        if noted and absent is None and dashes.any():
            choices = spelled("absent", "zero", "missing")
            raise fault(dashes.arg_true()[0], f"may mean none or an unknown count; set {choices}")
        if absent == "zero":
            text, marked = text.set(dashes, "0"), marked & ~dashes
        if noted and marked.any():
            count, first = f"{marked.sum():,}", text.filter(marked)[0]
            logger.warning("%s: %s cells such as %r count as missing", self.source, count, first)
        return text.set(marked.fill_null(False), None)

    def _parse(self, columns: Sequence[pl.Series], counts: bool, markers: Markers) -> np.ndarray:
        text = pl.concat([one.cast(pl.String) for one in columns], rechunk=True).str.strip_chars()

        def fault(cell: int, problem: str) -> InputError:
            column, row = divmod(cell, len(self.frame))
            return self.fault(row, columns[column].name, f"{text[cell]!r} {problem}")

        if markers != "refused":
            text = self._unmarked(text, markers == "noted", fault)
        decimal = self.reading["decimal"]
        if self.workbook and text.cast(pl.Float64, strict=False).count() == is_number(text).sum():
            decimal = "."
        european = self.separator == ";"
        values = numbers.parse_numbers(text, decimal, counts=counts, european=european, fault=fault)
        return values.to_numpy().reshape(len(columns), len(self.frame))


def named(name: str) -> pl.Expr:
    """The column of this very name. polars would take "*" or "^a$" for a pattern."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col(f"^{pl.escape_regex(name)}$")
    return pl.col(name)


def texts_of(column: pl.Series) -> pl.Series:
    """Without the spaces around them, and null where a cell is empty."""
    column = column.fill_nan(None) if column.dtype.is_float() else column
    return column.cast(pl.String).str.strip_chars().replace("", None)


def zone_of(times: pl.Series) -> str | None:
    return getattr(times.dtype, "time_zone", None)


def positions(values: pl.Series, known: pl.Series) -> np.ndarray:
    """Where each value is in `known`, or −1."""
    lookup = pl.DataFrame({"key": known}).with_row_index("position")
    found = pl.DataFrame({"key": values}).join(lookup, on="key", how="left", maintain_order="left")
    return found["position"].cast(pl.Int64).fill_null(-1).to_numpy()


def check_names(names: list[str], source: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{source} has two columns called {name!r}")
        seen.add(name)
