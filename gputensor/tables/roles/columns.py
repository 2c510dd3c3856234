"""Describe each column of a table once: the kind of its cells, and what its name suggests."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from gputensor.tables.cells.dates import MONTH_NUMBERS
from gputensor.tables.cells.numbers import MARKERS, is_number
from gputensor.tables.cells.table import TEXT_TYPES, Table, named
from gputensor.tables.cells.times import is_date
from gputensor.tables.roles.names import WEAK, Role, Unit, plain, suggested_role, suggested_unit

_TimeKind = Literal["dates", "clock", "month", "quarter", "week", "weekday"]
Kind = Literal[_TimeKind, "words", "mixed", "whole", "fractions", "blank", "other"]

# A column is known by so many of its first cells, and as many spread over the rest.
_SAMPLE = 100
# Of a table with more columns, only the first and the last can be other than counts.
_FIRST_COLUMNS, _LAST_COLUMNS = 24, 8
_ROWS_TO_SEARCH = 200_000
_PATTERNS: dict[Kind, str] = {
    "clock": r"\d{1,2}:\d\d.*",
    "month": r"m(0[1-9]|1[0-2])",
    "quarter": r"(q|qtr|quarter) ?[1-4]",
    "week": r"(w|wk|week) ?[0-5]?\d",
    "weekday": r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?",
}
_RANGES: dict[Unit, tuple[int, int]] = {
    "year": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
}
# A mistyped month must be refused by its row, and not make the column something else.
_SHARE_IN_RANGE = 0.8


def kind_of_text(text: str) -> Kind:
    """Of a cell or a column's name that is no number."""
    lower = text.strip().lower()
    if lower.rstrip(".") in MONTH_NUMBERS:
        return "month"
    for kind, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, lower):
            return kind
    return "dates" if is_date(text) else "words"


def _sample(cells: pl.Series) -> pl.Series:
    spread = np.linspace(0, len(cells) - 1, _SAMPLE).astype(int)
    return cells.gather(np.union1d(np.arange(min(len(cells), _SAMPLE)), spread))


def _kind_of_numbers(values: pl.Series) -> Kind:
    numbers = values.cast(pl.Float64, strict=False).fill_nan(None).drop_nulls()
    if len(numbers) and numbers.is_between(19000101, 20991231).all():
        days = numbers.cast(pl.Int64).cast(pl.String).str.to_date("%Y%m%d", strict=False)
        return "whole" if days.has_nulls() else "dates"
    return "whole" if (numbers % 1 == 0).all() else "fractions"


def _telling(cells: pl.Series) -> pl.Series:
    """The cells that say something: not missing, no marker, and no spreadsheet's error."""
    text = cells.cast(pl.String).str.strip_chars()
    silent = text.str.to_lowercase().is_in(MARKERS) | text.str.contains(r"^#[A-Z/0]+[!?]$")
    return text.filter(is_number(text).is_not_null() & ~silent)


def _kind_of_cells(cells: pl.Series) -> Kind:
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        return _kind_of_numbers(_sample(cells))
    if cells.dtype not in TEXT_TYPES:
        typed: dict[type, Kind] = {pl.Date: "dates", pl.Datetime: "dates", pl.Time: "clock"}
        return "blank" if cells.dtype == pl.Null else typed.get(cells.dtype.base_type(), "other")
    text = _telling(_sample(cells))
    text = text if len(text) else _telling(cells.unique(maintain_order=True)).head(_SAMPLE)
    if text.is_empty():
        return "blank"
    words = text.filter(~is_number(text))
    if words.is_empty():
        return _kind_of_numbers(text)
    kinds = list(map(kind_of_text, words))
    if kinds[-2:] == ["dates", "dates"] and len(words) == len(text):  # under rows of metadata
        first = kinds.index("dates")
        kinds, text, words = kinds[first:], text[first:], words[first:]
    kind, count = Counter(kinds).most_common(1)[0]
    if kind != "words" and 2 * count > len(text):
        return kind
    return "words" if len(words) == len(text) else "mixed"


@dataclass(frozen=True)
class Column:
    table: Table
    name: str
    role: Role | None
    rank: int

    @cached_property
    def kind(self) -> Kind:
        return _kind_of_cells(self.table.frame[self.name])

    @property
    def is_text(self) -> bool:
        return self.kind in ("words", "month", "quarter", "week", "weekday")

    @property
    def is_numeric(self) -> bool:
        """Whether it could hold counts, though some of its cells may be wrong."""
        return self.kind in ("whole", "fractions", "mixed", "blank")

    @property
    def is_notes(self) -> bool:
        return self.kind == "weekday" or (self.role == "notes" and self.kind != "whole")

    def is_usual(self, role: Role) -> bool:
        return self.role == role and (self.rank < WEAK or role == "time")

    @cached_property
    def numbers(self) -> pl.Series:
        """Its distinct values that are numbers."""
        if self.kind not in ("whole", "mixed"):
            return pl.Series([], dtype=pl.Float64)
        values = self.table.distinct(self.name).frame[self.name].cast(pl.String).str.strip_chars()
        return values.cast(pl.Float64, strict=False).fill_nan(None).drop_nulls()

    @cached_property
    def unit(self) -> Unit | None:
        """The part of a time that it holds, by its cells and its name."""
        if self.kind in ("month", "quarter", "week"):
            # W1 may as well be a warehouse, and M01 a machine.
            is_code = self.role == "id" and self.kind != "quarter"
            return None if is_code or self.is_usual("id") else self.kind
        if (unit := suggested_unit(self.name)) is None or self.numbers.is_empty():
            return None
        inside = self.numbers.is_between(*_RANGES[unit]).sum()
        return unit if inside >= _SHARE_IN_RANGE * len(self.numbers) else None

    @property
    def may_be_years(self) -> bool:
        if self.unit or self.role:
            return self.unit == "year" or (plain(self.name) == "period" and self._in_years)
        return self._in_years

    @property
    def _in_years(self) -> bool:
        return bool(len(self.numbers)) and self.numbers.is_between(1900, 2100).all()


class Columns:
    """A table's columns, each described when it is first asked for."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._described: dict[str, Column] = {}
        self._counts: dict[frozenset[str], int] = {}

    def __getitem__(self, name: str) -> Column:
        if name not in self._described:
            self._described[name] = Column(self.table, name, *suggested_role(name))
        return self._described[name]

    def outer(self, names: Sequence[str]) -> list[Column]:
        """Those that may be something other than one of many series or times."""
        kept = [*names[:_FIRST_COLUMNS], *names[_FIRST_COLUMNS:][-_LAST_COLUMNS:]]
        return [self[name] for name in kept]

    def usual(self, role: Role, names: Iterable[str]) -> list[str]:
        """Those with the best of a role's usual names."""
        found = [one for name in names if (one := self[name]).is_usual(role)]
        best = min((one.rank for one in found), default=0)
        return [one.name for one in found if one.rank == best]

    @cached_property
    def rows(self) -> int:
        return self.table.lazy().select(pl.len()).collect().item()

    def distinct(self, *names: str) -> int:
        """The number of different rows in these columns."""
        if (key := frozenset(names)) not in self._counts:
            self._counts[key] = self.table.count_distinct(*sorted(key)) if key else 1
        return self._counts[key]

    def sampled(self, time: Sequence[str]) -> "Columns":
        """Of a long table, all the rows of some of its times: enough to rule most keys out."""
        every = self.rows // _ROWS_TO_SEARCH
        if every < 2 or not time:
            return self
        chosen = pl.struct(map(named, time)).hash() % every == 0
        return Columns(self.table.take(self.table.frame.columns, chosen))
