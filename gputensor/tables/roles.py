"""Decide which columns of a table hold the IDs, the times and the counts."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from gputensor.kernels.errors import InputError
from gputensor.tables.table import Table

LAYOUT_HINT = (
    "; with no unique_id column the table is read as wide, one row for each time: "
    "for a long table, name its ID, time and value columns"
)

_log = logging.getLogger("gputensor")


@dataclass(frozen=True)
class Names:
    """The columns of a table by role. None means the usual name."""

    id: str | None = None
    time: str | None = None
    value: str | None = None


def _named(table: Table, given: str | None, usual: str) -> str | None:
    return table.find(usual) if given is None else table.column(str(given)).name


def _guess_time(table: Table) -> str:
    """The only column of a date type, or else the first."""
    dated = [name for name, dtype in table.frame.schema.items() if dtype in (pl.Date, pl.Datetime)]
    if len(dated) == 1:
        return dated[0]
    first = table.frame.to_series()
    if any(re.fullmatch(r"\d{4}-\d\d(-\d\d.*)?", name) for name in table.frame.columns):
        raise InputError(f"{table.source} has dates as column names; transpose it, or make it long")
    numbers = (
        first.cast(pl.String).cast(pl.Float64, strict=False) if first.dtype == pl.String else first
    )
    if numbers.dtype.is_numeric() and not numbers.has_nulls():
        if not (numbers.cast(pl.Float64).diff().drop_nulls() > 0).all():
            raise InputError(
                f"{table.source} has no column ds, and its first column {first.name!r} is not "
                f"rising times; name the time column, or a pandas index of times{LAYOUT_HINT}"
            )
        _log.warning("%s: the first column, %r, is read as the times", table.source, first.name)
    return first.name


def resolve_names(table: Table, names: Names) -> Names:
    """The columns as found. A wide table has no ID, and a value column only if one is named."""
    id_, time = _named(table, names.id, "unique_id"), _named(table, names.time, "ds")
    value = _named(table, names.value, "y")
    if id_ is None:
        return Names(None, _guess_time(table) if time is None else time, names.value and value)
    if time is None or value is None or len({id_, time, value}) < 3:
        raise InputError(
            f"{table.source} has the ID column {id_!r}, so it needs a time column (ds) and a value "
            f"column (y) too, or their names; {table.describe_columns()}"
        )
    return Names(id_, time, value)


def count_columns(table: Table, names: Names, regressors: Sequence[str]) -> list[str]:
    """The value column of a long table, or every series of a wide one."""
    roles = names.id, names.time, names.value
    if taken := [name for name in regressors if name in roles]:
        raise InputError(
            f"the column {taken[0]!r} is the ID, time or value, and can have no other role"
        )
    others = [name for name in table.frame.columns if name not in (*roles, *regressors)]
    if names.value:
        note_unused(table, others)
        return [names.value]
    if not others:
        raise InputError(f"{table.source} has no column of counts; {table.describe_columns()}")
    if "" in others:
        place = table.frame.columns.index("") + 1
        raise InputError(f"{table.source}: column {place} has values but no name; name or drop it")
    if len(others) > 1 and table.find("y"):
        _log.warning(
            "%s: y is read as one of %d series; name it as the value column if the others are not",
            table.source,
            len(others),
        )
    return others


def note_unused(table: Table, columns: Sequence[str]) -> None:
    if columns:
        _log.warning(
            "%s: the columns %s are not used; name any that are regressors", table.source, columns
        )
