"""Decide a table's layout, and which of its columns hold the IDs, the times and the counts."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.checks import listed
from gputensor.tables.cells.table import Table
from gputensor.tables.options import Layout, spelled
from gputensor.tables.roles import composite
from gputensor.tables.roles.columns import Columns
from gputensor.tables.roles.composite import joined_name, parts_of
from gputensor.tables.roles.margins import without_margins
from gputensor.tables.roles.names import plain, says_id
from gputensor.tables.roles.readings import Given, Plan, choose_plan, wide
from gputensor.tables.roles.time_axis import TimeAxis, find_times, names_of_times
from gputensor.tables.roles.totals import without_total_columns, without_total_rows


@dataclass(frozen=True)
class Roles:
    """An ID or a time of several columns has their names, with commas between them."""

    layout: Layout
    id: str | None
    time: str | None
    counts: tuple[str, ...]  # the value column; or one for each series, or for each time


class Share(NamedTuple):
    """One process's part of a table."""

    whole: Table
    table: Table  # the part
    roles: Roles
    owners: np.ndarray  # each row's series; 0 in a wide table
    processes: ProcessGroup


def note_unused(table: Table, used: Collection[str | None]) -> None:
    if unused := [name for name in table.frame.columns if name not in used]:
        shown = ", ".join(map(repr, unused[:8])) + (", …" if unused[8:] else "")
        note = "%s: the columns %s are not used; name any that are regressors"
        logger.warning(note, table.source, shown)


def described(table: Table, roles: Roles) -> str:
    """How it was read, as the middle of a sentence."""

    def shown(name: str | None) -> str:
        parts = parts_of(table, name) or [name]
        return " and ".join(repr(one) if one else "the column with no name" for one in parts)

    series = f"the series in {shown(roles.id)}, " if roles.id else ""
    if table.matrix is not None:
        return "an array with time along its last axis"
    if table.stacking is not None:
        down = [name for name in parts_of(table, roles.time) if name != table.stacking.header]
        across = f"{table.stacking.header}s across"
        return f"a grid, with {series}{shown(joined_name(down))} down and {across}"
    if roles.layout == "column":
        return "one column of counts"
    if roles.layout == "transposed":
        return f"transposed, with {series}and a column for each time"
    counts = {"events": "each row counted", "wide": "a column for each series"}.get(roles.layout)
    if len(roles.counts) == 1:
        counts = f"the counts in {roles.counts[0]!r}"
    return f"{roles.layout}, with {series}the times in {shown(roles.time)}, and {counts}"


def with_composites(table: Table, roles: Roles) -> tuple[Table, list[str]]:
    """A second table, with the ID and time columns that the first one joined; and their parts."""
    key, time = (() if table.find(one) else parts_of(table, one) for one in (roles.id, roles.time))
    return composite.with_joined(table, key, time), [*key, *time]


def _as_before(columns: Columns, known: Roles, reserved: Sequence[str]) -> Plan | None:
    """An earlier table's roles, if this one has their columns. One day's rows say too little."""
    table = columns.table
    key, time = parts_of(table, known.id), parts_of(table, known.time)
    value = table.find(*known.counts)
    if (known.id and not key) or (known.time and not time):
        return None
    taken = {*key, *time, *reserved}
    free, axis = [name for name in table.frame.columns if name not in taken], TimeAxis(time)
    if known.layout == "transposed" and free and not columns.usual("time", free):
        across = names_of_times(columns, [key[0], *free], True, True)
        across = [name for name in across if name not in key]
        return Plan("transposed", key, TimeAxis(across=tuple(across)), ()) if across else None
    if known.layout == "wide" and value and time:
        only, alone = table.find(table.reading["value_column"]), len(known.counts) == 1
        series = [one for one in free if one in known.counts or not (alone and says_id(one))]
        return wide(columns, axis, only, series)
    if known.layout in ("long", "events") and (value or not known.counts):
        return Plan(known.layout, key, axis, (value,) if value else ())
    return None


def _named_by(table: Table, option: Any) -> tuple[str, ...]:
    """The columns of an option that takes one, a list, or several with commas between them."""
    names: list[str] = []
    for one in map(str, [] if option is None else listed(option)):
        found = table.find(one)
        parts = parts_of(table, one) if found is None else [found]
        names += parts or [table.column(part).name for part in one.split(",")]
    return tuple(names)


def _options(table: Table, reserved: Sequence[str], labels: Sequence[str]) -> tuple[Given, Any]:
    """What they say, and the columns of the time that they name."""
    reading = table.reading
    key, time = _named_by(table, reading["id_column"]), _named_by(table, reading["time_column"])
    option = reading["value_column"]
    value = None if option is None else table.column(str(option)).name
    roles = [name for name in (*key, *time, value) if name is not None]
    usual = [name for name in (*reserved, *labels) if plain(name) in ("uniqueid", "ds", "y")]
    twice = [
        name
        for name in roles
        if roles.count(name) > 1
        or (name in reserved and (name not in key or len(key) == 1))
        or (name in labels and name not in key)
    ]
    for name in twice if roles else usual:
        problem = "is the ID, time or value, and can have no other role"
        raise InputError(f"the column {name!r} {problem}")
    taken = {*roles, *reserved, *labels}
    free = [name for name in table.frame.columns if name not in taken]
    return Given(key, value, free, [name for name in labels if name not in roles]), time


def _only_column(columns: Columns, given: Given, time: Sequence[str]) -> str | None:
    """The column of counts, if the table has no other."""
    table, reading = columns.table, columns.table.reading
    alone = given.value or (given.free[0] if len(given.free) == 1 else None)
    if reading["layout"] == "column" and alone is None:
        raise table.error(f"has several columns; set {spelled('value_column')}")
    bare = not (reading["layout"] or given.id or time) and len(given.free) + bool(given.value) == 1
    undated = bare and alone and columns[alone].kind != "dates" and not reading["date_format"]
    return alone if reading["layout"] == "column" or undated else None


def _unmerged(columns: Columns, axis: TimeAxis, labels: Sequence[str]) -> Columns:
    """With merged cells filled in: a year's always, and a label's if that tells all rows apart."""
    table = composite.filled_down(columns.table, axis.down[:-1])
    if axis.unit_across in ("month", "quarter"):
        table = composite.filled_down(table, axis.down)
    columns = columns if table is columns.table else Columns(table)
    worded = [one.name for one in columns.outer(labels[:4]) if one.is_text and not one.is_notes]
    filled = composite.filled_down(table, worded)
    if filled is table:
        return columns
    if (not axis.down or worded[1:]) and columns.distinct(*worded, *axis.down) == columns.rows:
        return columns
    unmerged = Columns(filled)
    unique = unmerged.distinct(*worded, *axis.down) == columns.rows
    return unmerged if unique and columns.distinct(*axis.down) < columns.rows else columns


def _tidied(columns: Columns, axis: TimeAxis, free: Sequence[str]) -> Columns:
    table = without_margins(columns, axis, free)
    return _unmerged(columns if table is columns.table else Columns(table), axis, free)


def _carried_out(
    table: Table, plan: Plan, others: Sequence[str], known: Collection[str]
) -> tuple[Table, Roles]:
    """others: the columns that the job uses beside the plan's."""
    layout, key, (time, across, _), counts = plan
    note_unused(table, {*key, *time, *across, *counts, *others})
    if time and across:
        table, time = composite.stacked(table, plan.times, [*key, *others])
        layout, counts = "long" if key else "wide", (composite.STACKED_VALUE,)
    elif across:
        counts = across
    table = composite.with_joined(table, key, time)
    if layout == "wide":
        counts = without_total_columns(table, counts, known)
    elif layout != "events":
        table = without_total_rows(table, key, joined_name(time), counts, known)
    return table, Roles(layout, joined_name(key), joined_name(time), counts)


def find_roles(
    table: Table,
    reserved: Sequence[str],
    labels: Sequence[str],
    earlier: tuple[Roles | None, Collection[str]],
) -> tuple[Table, Roles]:
    """The table loses its margins and totals, and gains a column wherever several make up one.

    reserved: columns of values by time, such as regressors. labels: those that group the series.
    earlier: the roles and the series of the table that this one continues.
    """
    if table.matrix is not None:
        return table, Roles("transposed", "unique_id", None, ())
    columns, others, (known, series) = Columns(table), [*reserved, *labels], earlier
    if known and (plan := _as_before(columns, known, others)):
        free = [*plan.id, *plan.counts]
        return _carried_out(_tidied(columns, plan.times, free).table, plan, others, series)
    given, time = _options(table, reserved, labels)
    if alone := _only_column(columns, given, time):
        return table, Roles("column", None, None, (alone,))
    axis = find_times(columns, given.free, time, bool(given.id))
    of_times = {*axis.down, *axis.across}
    given = given._replace(free=[name for name in given.free if name not in of_times])
    named = [name for name in (*given.id, *given.labels, given.value) if name is not None]
    columns = _tidied(columns, axis, [*map(str, named), *given.free])
    return _carried_out(columns.table, choose_plan(columns, axis, given), others, series)
