"""Decide a table's layout, and which of its columns hold the IDs, the times and the counts."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed
from gputensor.tables.cells.table import Table
from gputensor.tables.options import Layout, spelled
from gputensor.tables.roles.columns import (
    holds_dates,
    is_id_like,
    joined,
    joined_from,
    numbers_rows,
    plain,
    says_id,
    usual_column,
    usual_time,
    word_share,
)
from gputensor.tables.roles.guessing import guess_id, guess_time, guess_value, time_names

_log = logging.getLogger("gputensor")


@dataclass(frozen=True)
class Roles:
    layout: Layout
    id: str | None
    time: str | None
    counts: tuple[str, ...]  # the value column; or one for each series, or for each time


def note_unused(table: Table, columns: Sequence[str]) -> None:
    if columns:
        shown = ", ".join(map(repr, columns[:8])) + ", …" * (len(columns) > 8)
        _log.warning(
            "%s: the columns %s are not used; name any that are regressors", table.source, shown
        )


def with_composites(table: Table, roles: Roles) -> tuple[Table, list[str]]:
    """A second table, with the ID and time columns that the first one joined; and their parts."""
    used: list[str] = []
    for name, separator in ((roles.id, "/"), (roles.time, " ")):
        if not table.find(name) and (parts := joined_from(table, name)):
            table = joined(table, parts, separator)[0]
            used += parts
    return table, used


def _events(table: Table, time: str, id_: str | None, value: str | None, free: list[str]) -> Roles:
    if table.reading.freq is None:
        wide = f"; if it is wide, drop the text in {id_!r}" if id_ and free[1:] else ""
        raise InputError(
            f"{table.source} has no value column (y): set "
            f"{spelled('value_column')}; or if each "
            f"row is an event, set {spelled('freq')} to count them. Now "
            f"{table.describe_columns()}{wide}"
        )
    numeric = [
        one
        for one in free
        if not (is_id_like(one) or word_share(table.frame[one]) or holds_dates(table.frame[one]))
    ]
    if numeric and table.reading.layout is None:
        raise InputError(
            f"{table.source}: if one of {numeric[:8]} holds the counts, set "
            f"{spelled('value_column')}; to count the rows, set {spelled('layout', 'events')}"
        )
    note_unused(table, free)
    _log.info("%s: the rows are events, and are added up in each step", table.source)
    return Roles("events", id_, time, (value,) if value else ())


def _wide(table: Table, time: str, value: str | None, free: list[str]) -> Roles:
    if value:
        note_unused(table, free)
        return Roles("wide", None, time, (value,))
    if not free:
        raise InputError(f"{table.source} has no column of counts; {table.describe_columns()}")
    if "" in free:
        place = table.frame.columns.index("") + 1
        raise InputError(f"{table.source}: column {place} has values but no name; name or drop it")
    if 1 < len(free) <= 8 and (
        usual := [name for name in free if plain(name) in ("y", "sales", "value")]
    ):
        _log.warning(
            "%s: %s is read as one of %d series; if the others are not, set %s",
            *(table.source, usual[0], len(free), spelled("value_column")),
        )
    return Roles("wide", None, time, tuple(free))


def _by_time(table: Table, time: str, id_: str | None, value: str | None, free: list[str]) -> Roles:
    """A table with a column of times."""
    layout = table.reading.layout
    if id_ is None and layout != "wide":
        counters = [one for one in free[:8] if one and numbers_rows(table, one, time)]
        if counters and (free != counters or layout or table.reading.freq):
            note_unused(table, counters)
            free = [name for name in free if name not in counters]
        id_ = guess_id(table, time, free)
        free = [name for name in free if name != id_]
    if value is None and (id_ or layout == "events"):
        value = (
            usual_column(table, "value", free) if layout == "events" else guess_value(table, free)
        )
        free = [name for name in free if name != value]
    if layout == "events" or (layout is None and value is None and (id_ or not free)):
        return _events(table, time, id_, value, free)
    if id_ or layout == "long":
        if id_ is None or value is None:
            option = spelled("value_column" if id_ else "id_column")
            raise InputError(
                f"{table.source} is long, but lacks a column: set {option}; "
                f"{table.describe_columns()}"
            )
        note_unused(table, free)
        return Roles("long", id_, time, (value,))
    return _wide(table, time, value, free)


def _as_before(table: Table, known: Roles, reserved: Sequence[str]) -> tuple[Table, Roles] | None:
    """An earlier table's roles, if this one has their columns. One day's rows say too little."""
    table, parts = with_composites(table, known)
    id_, time, value = table.find(known.id), table.find(known.time), table.find(*known.counts)
    if (known.id and not id_) or (known.time and not time):
        return None
    taken = {id_, time, *parts, *reserved}
    free = [name for name in table.frame.columns if name not in taken]
    if known.layout == "transposed" and free and not usual_column(table, "time", free):
        told = replace(table, reading=replace(table.reading, layout="transposed"))
        times = time_names(told, [str(id_), *free], True)
        return (
            (table, Roles("transposed", id_, None, tuple(one for one in times if one != id_)))
            if times
            else None
        )
    if known.layout == "wide" and value and time:
        told = replace(table, reading=replace(table.reading, layout="wide"))
        only = table.find(table.reading.value_column)
        counters = [
            one
            for one in free
            if says_id(one) and one not in known.counts and len(known.counts) == 1
        ]
        note_unused(table, counters)
        return table, _by_time(
            told, time, None, only, [name for name in free if name not in (only, *counters)]
        )
    if known.layout in ("long", "events") and (value or not known.counts):
        note_unused(table, [name for name in free if name != value])
        return table, Roles(known.layout, id_, time, (value,) if value else ())
    return None


def _named_by_options(
    table: Table, reserved: Sequence[str]
) -> tuple[Table, str | None, str | None, str | None, list[str]]:
    """With the ID, time and value columns that the options name, and the columns that are left."""
    reading, used = table.reading, list(reserved)
    time, value = (
        None if one is None else table.column(str(one)).name
        for one in (reading.time_column, reading.value_column)
    )
    id_ = None
    if reading.id_column is not None:
        given = list(map(str, listed(reading.id_column)))
        parts = [
            table.column(one).name
            for one in (given if table.find(given[0]) else ",".join(given).split(","))
        ]
        table, id_ = joined(table, parts, "/") if parts[1:] else (table, parts[0])
        used += parts * bool(parts[1:])
    roles = [name for name in (id_, time, value) if name is not None]
    usual = [name for name in reserved if plain(name) in ("uniqueid", "ds", "y")]
    for name in [one for one in roles if one in reserved or roles.count(one) > 1] + usual * (
        not roles
    ):
        raise InputError(
            f"the column {name!r} is the ID, time or value, and can have no other role"
        )
    taken = {*used, *roles}
    return table, id_, time, value, [name for name in table.frame.columns if name not in taken]


def find_roles(table: Table, reserved: Sequence[str], known: Roles | None) -> tuple[Table, Roles]:
    """The table gains a column if several make up one.

    reserved: columns with other roles. known: the roles in the table that this one continues.
    """
    reading = table.reading
    if table.matrix is not None:
        return table, Roles("transposed", "unique_id", None, ())
    if known and (found := _as_before(table, known, reserved)):
        return found
    table, id_, time, value, free = _named_by_options(table, reserved)

    alone = value or (free[0] if len(free) == 1 else None)
    if reading.layout == "column" and alone is None:
        raise InputError(f"{table.source} has several columns; set {spelled('value_column')}")
    bare = not (reading.layout or id_ or time) and len(free) + bool(value) == 1
    if alone and (
        reading.layout == "column"
        or (bare and not holds_dates(table.frame[alone]) and not reading.date_format)
    ):
        return table, Roles("column", None, None, (alone,))
    if time is None and not free:
        raise InputError(f"{table.source} has no column of times; {table.describe_columns()}")
    time = time or (None if reading.layout == "transposed" else usual_time(table, free))
    if time is None and reading.layout in (None, "transposed"):
        id_ = id_ or usual_column(table, "id", free[:8])
        if times := time_names(table, free, id_ is not None):
            dated = set(times)
            rest = [name for name in free if name not in dated and name != id_]
            if id_ is None and not rest:
                raise InputError(f"{table.source} has times as column names, but no column of IDs")
            note_unused(table, rest if id_ else rest[1:])
            return table, Roles("transposed", id_ or rest[0], None, tuple(times))
        if reading.layout:
            raise InputError(
                f"{table.source} has no times as column names; {table.describe_columns()}"
            )
    free = [name for name in free if name != id_]
    time = time or guess_time(table, free or table.frame.columns)
    free = [name for name in free if name != time]
    clock = next((name for name in free if plain(name) in ("time", "hour")), None)
    if clock and re.fullmatch(r"\s*\d{1,2}:\d\d.*", str(table.frame[clock][0])):
        (table, time), free = (
            joined(table, [time, clock], " "),
            [name for name in free if name != clock],
        )
    return table, _by_time(table, time, id_, value, free)
