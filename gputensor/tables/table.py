"""A table from a file or a data frame, which can name the place of any of its cells."""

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
        values = self.column(name)
        if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
            return values.cast(pl.Float64).to_numpy()
        if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
            raise InputError(
                f"{self.source}, column {name!r}: it holds {values.dtype}, not numbers"
            )
        text = values.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        if numbers.null_count() > text.null_count():
            unread = numbers.is_null() & ~text.str.to_lowercase().is_in(_MISSING)
            for row in unread.arg_true()[:1]:
                raise self.fault(row, name, f"{text[row]!r} is not a number")
        thousands = text.str.ends_with(".000") & numbers.is_between(1, 999)
        if thousands.any() and text.str.contains(r"^\d+$").any():
            row = thousands.arg_true()[0]
            meanings = f"{numbers[row]:.0f} or {numbers[row] * 1000:.0f}"
            raise self.fault(
                row, name, f"{text[row]!r} may mean {meanings}; write it without the point"
            )
        return numbers.to_numpy()


def check_names(names: list[str], source: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{source} has two columns called {name!r}")
        seen.add(name)
