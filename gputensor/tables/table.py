"""A table from a file or a data frame, which can name the place of any of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gputensor.kernels.errors import InputError

_MISSING = ["", "na", "n/a", "nan", "null"]


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    source: str  # what an error calls the table
    row_numbers: np.ndarray  # what it calls each row
    labels: tuple[Any, ...]  # the columns' own names, which pandas does not keep to text
    library: Any = None  # the caller's data frame library, if it is not polars
    native: Any = None  # a pandas frame itself, with any index that counts as its first columns
    index_names: tuple[Any, ...] = ()  # that index's

    def fault(self, row: int, column: str, problem: str) -> InputError:
        return InputError(
            f"{self.source}, row {self.row_numbers[row]}, column {column!r}: {problem}"
        )

    def column(self, name: str) -> pl.Series:
        if name not in self.frame.columns:
            raise InputError(f"{self.source} has no column {name!r}; {self.describe_columns()}")
        return self.frame[name]

    def find(self, *spellings: str | None) -> str | None:
        """The first column that has one of these names: exactly, or else in another letter case."""
        names = self.frame.columns
        known = {name.lower(): name for name in reversed(names)} | {name: name for name in names}
        wanted = (form for name in spellings if name for form in (name, name.lower()))
        return next((known[name] for name in wanted if name in known), None)

    def describe_columns(self) -> str:
        names = self.frame.columns
        return "its columns are " + ", ".join(map(repr, names[:8])) + (", …" if names[8:] else "")

    def filled(self, name: str) -> pl.Series:
        """A column that must have a value in every row. Text loses the spaces around it."""
        values = self.column(name)
        if values.dtype == pl.String:
            values = values.str.strip_chars().replace("", None)
        elif values.dtype.is_float():
            values = values.fill_nan(None)
        for row in values.is_null().arg_true()[:1]:
            raise self.fault(row, name, "the cell is empty")
        return values

    def numbers(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for a missing value."""
        return self.matrix([self.column(name).name])[0]

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """[column, row] float64. All text is parsed in one go: a wide table has many columns."""
        columns = self.frame[list(names)].get_columns()
        text = np.array([one.dtype in (pl.String, pl.Categorical, pl.Enum) for one in columns])
        values = np.empty((len(columns), len(self.frame)))
        for index in np.flatnonzero(~text):
            column = columns[index]
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
                raise InputError(
                    f"{self.source}, column {column.name!r}: it holds {column.dtype}, not numbers"
                )
            values[index] = column.cast(pl.Float64).to_numpy()
        if text.any():
            values[text] = self._parse([columns[index] for index in np.flatnonzero(text)])
        return values

    def _parse(self, columns: Sequence[pl.Series]) -> np.ndarray:
        text = pl.concat(
            [column.cast(pl.String) for column in columns], rechunk=True
        ).str.strip_chars()
        numbers, shape = text.cast(pl.Float64, strict=False), (len(columns), len(self.frame))

        def by_column(flags: pl.Series) -> np.ndarray:
            return flags.fill_null(False).to_numpy().reshape(shape)

        def fault(cell: int, problem: str) -> InputError:
            column, row = divmod(cell, shape[1])
            return self.fault(row, columns[column].name, f"{text[cell]!r} {problem}")

        if numbers.null_count() > text.null_count():
            unread = numbers.is_null() & ~text.str.to_lowercase().is_in(_MISSING)
            for cell in unread.arg_true()[:1]:
                raise fault(cell, "is not a number")
        thousands = by_column(text.str.ends_with(".000") & numbers.is_between(1, 999))
        if thousands.any():
            plain = by_column(text.str.contains(r"^\d+$")).any(1, keepdims=True)
            for cell in np.flatnonzero(thousands & plain)[:1].tolist():
                meanings = f"{numbers[cell]:.0f} or {numbers[cell] * 1000:.0f}"
                raise fault(cell, f"may mean {meanings}; write it without the point")
        return numbers.to_numpy().reshape(shape)


def check_names(names: list[str], source: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{source} has two columns called {name!r}")
        seen.add(name)
