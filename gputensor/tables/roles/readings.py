"""List the readings that fit a table, and take the only one; or else name them all."""

from collections.abc import Sequence
from typing import NamedTuple

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.options import Layout, spelled
from gputensor.tables.roles.columns import Columns
from gputensor.tables.roles.keys import STRAY_SHARE, Key, Keys, numbers_rows
from gputensor.tables.roles.names import is_id_like, plain
from gputensor.tables.roles.time_axis import TimeAxis


class Plan(NamedTuple):
    """One way to read a table, in its own columns."""

    layout: Layout
    id: Key
    times: TimeAxis
    counts: tuple[str, ...]  # the value column, or one for each series


class Given(NamedTuple):
    """What the options say of the columns."""

    id: Key
    value: str | None
    free: list[str]  # those that they do not name
    labels: list[str]  # those that group the series, and so may be part of an ID


def _values(columns: Columns, given: Given, key: Key) -> list[str]:
    """The columns that may hold a long table's counts, beside this ID."""
    if given.value:
        return [given.value]
    rest = [name for name in given.free if name not in key]
    if usual := columns.usual("value", rest):
        return usual
    counted = columns.table.reading["freq"] is not None  # rows may be events, and need no value
    numeric = [
        one.name
        for one in columns.outer(rest)
        if one.is_numeric and not (one.is_notes or one.unit or one.role == "id")
        if not is_id_like(one.name) or (plain(one.name) == "number" and not counted)
    ]
    return numeric if len(numeric) == 1 and (len(rest) == 1 or not counted) else []


def _with_one_row_a_time(keys: Keys, given: Given) -> list[Key]:
    """Most such tables are wide, where a series may be called "item" too. () stands for that."""
    columns = keys.columns
    for name in columns.usual("id", given.free)[:1]:
        rest = [one for one in given.free if one != name]
        alone = not rest or (len(rest) == 1 and columns[rest[0]].is_usual("value"))
        worded = columns[name].kind in ("words", "mixed")
        if alone or plain(name) == "uniqueid" or worded or keys.repeats(()):
            return [(name,)]
    counted = columns.table.reading["freq"] is not None
    labels = [
        name
        for name in keys.labels()
        if name in given.free and (columns[name].is_text or columns.distinct(name) == 1)
        if _values(columns, given, (name,)) or (counted and len(given.free) == 1)
    ]
    filled = [name for name in labels if not columns.table.frame[name].has_nulls()]
    varying = [name for name in filled if columns.distinct(name) > 1]
    if sure := [name for name in varying if counted or columns[name].role == "id"]:
        return [(name,) for name in sure]
    if varying:
        return [*((name,) for name in varying), ()]
    return [tuple(filled[:1])]


def _obvious(keys: Keys, given: Given) -> list[Key]:
    """The columns with an ID's usual name; or else the only one of words, or the first of all."""
    if usual := keys.columns.usual("id", given.free):
        return [(name,) for name in usual]
    if not keys.time:
        return [(name,) for name in given.free[:1]]
    worded = [name for name in keys.labels() if keys.columns[name].kind != "whole"]
    worded = [name for name in worded if name in given.free]
    return [(worded[0],)] if len(worded) == 1 else []


def _fitting(keys: Keys, given: Given, start: Key, by_size: list[list[Key]]) -> list[Key]:
    for some in by_size:
        fitting = [
            key
            for key in some
            if keys.told_apart(key) > keys.told_apart(start) or not start
            if not keys.time or _values(keys.columns, given, key) or not keys.numbers()
            if keys.makes_series(key, start) or not (start or set(key) - set(keys.labels()))
        ]
        if fitting:
            return keys.best(fitting)
    return []


def _identifying(keys: Keys, given: Given, start: Key) -> list[Key]:
    """By the labels if they do, or else with columns of bare numbers."""
    labels = list(dict.fromkeys([*keys.labels(), *start]))
    found = _fitting(keys, given, start, keys.smallest(labels))
    left = keys.repeats(found[0] if found else start)
    if left > STRAY_SHARE * keys.columns.rows / 2:
        every = sorted({*labels, *keys.numbers()}, key=keys.columns.table.frame.columns.index)
        for slack in (0, STRAY_SHARE):
            more = _fitting(keys, given, found[0] if found else start, keys.smallest(every, slack))
            if more:
                return more
    return found


def _series_keys(keys: Keys, given: Given) -> list[Key]:
    columns, reading = keys.columns, keys.columns.table.reading
    obvious = _obvious(keys, given)
    if len(obvious) == 1 and plain(obvious[0][0]) == "uniqueid" and len(given.free) == 2:
        return obvious
    strays = 0 if reading["freq"] else STRAY_SHARE * columns.rows / 2
    if keys.time and keys.repeats(()) <= strays:
        return _with_one_row_a_time(keys, given)
    numeric = (column.name for column in columns.outer(given.free) if column.is_numeric)
    only_labels = all(name in keys.labels() for name in numeric)
    events = reading["layout"] == "events" or (only_labels and not given.value)
    if keys.time and events:
        rivals = [] if reading["layout"] else [(name,) for name in keys.labels()]
        return keys.best(obvious or rivals) if obvious or rivals else [()]
    # Whoever asks for duplicates to be merged may mean all the stores of an item.
    whole = [key for key in obvious if reading["duplicates"] or not keys.repeats(key)]
    if whole := [key for key in whole if keys.time or keys.names_every_row(key)]:
        return keys.best(whole)
    start = obvious[0] if obvious and columns[obvious[0][0]].is_usual("id") else ()
    found = _identifying(keys, given, start) or obvious[:1] or [()]
    has_own_id = bool(columns.usual("id", found[0]))
    # The only item so far is still part of the name.
    if start and columns.distinct(*start) == 1 and not has_own_id:
        order = columns.table.frame.columns.index
        return [tuple(sorted({*start, *key}, key=order)) for key in found]
    return found


def _only_key(columns: Columns, given: Given, rivals: Sequence[Key]) -> Key:
    def option(key: Key) -> str:
        if key:
            return f"{spelled('id_column', ','.join(key))} if that names the series"
        value = spelled("value_column", *_values(columns, given, rivals[0]))
        return f"{value} and {spelled('layout', 'wide')} if there is only one series"

    if rivals[1:]:
        options = ", or ".join(map(option, rivals[:4]))
        raise columns.table.error(f"can be read in several ways: set {options}")
    return rivals[0]


def _events(columns: Columns, key: Key, axis: TimeAxis, rest: Sequence[str]) -> Plan:
    """For a table in which no column is known to hold counts."""
    table = columns.table
    numeric = [
        one.name
        for one in columns.outer(rest)
        if one.is_numeric and not (is_id_like(one.name) or one.role == "id" or one.is_notes)
    ]
    choice = spelled("value_column", *numeric[:8])
    if table.reading["freq"] is None:
        events = f"; or if each row is an event, set {spelled('freq')} to count them"
        remedy = choice if numeric else choice + events
        raise table.error(f"has no value column (y): set {remedy}. Now {table.describe_columns()}")
    if numeric and table.reading["layout"] is None:
        raise InputError(
            f"{table.source}: if one of {numeric[:8]} holds the counts, set {choice}; "
            f"to count the rows, set {spelled('layout', 'events')}"
        )
    return Plan("events", key, axis, ())


def wide(columns: Columns, axis: TimeAxis, value: str | None, free: Sequence[str]) -> Plan:
    """Each column is a series, but for text and for parts of the date."""
    table = columns.table
    if value:
        return Plan("wide", (), axis, (value,))
    if not free:
        raise table.lacks("column of counts")
    others = {
        one.name
        for one in columns.outer(free)
        if one.is_text
        or one.is_notes
        or one.kind in ("dates", "clock")
        or one.unit in ("year", "quarter", "month", "week")
    }
    series = [name for name in free if name not in others] or list(free)
    if "" in series:
        position = table.frame.columns.index("") + 1
        problem = f"column {position} has values but no name; name or drop it"
        raise InputError(f"{table.source}: {problem}")
    usual = [name for name in series[:8] if plain(name) in ("y", "sales", "value")]
    if usual and 1 < len(series) <= 8:
        note = "%s: %s is read as one of %d series; if the others are not, set %s"
        logger.warning(note, table.source, usual[0], len(series), spelled("value_column"))
    return Plan("wide", (), axis, tuple(series))


def _with_times_down(columns: Columns, axis: TimeAxis, given: Given) -> Plan:
    table, layout, key = columns.table, columns.table.reading["layout"], given.id
    if not key and layout != "wide":
        outer = columns.outer(given.free[:8])
        counters = [one.name for one in outer if one.name and numbers_rows(columns, one, axis.down)]
        if given.free != counters or layout or table.reading["freq"]:
            given = given._replace(free=[name for name in given.free if name not in counters])
        rivals = _series_keys(Keys(columns, axis.down, [*given.free, *given.labels]), given)
        key = _only_key(columns, given, rivals)
    rest = [name for name in given.free if name not in key]
    if layout == "events":
        values = [given.value] if given.value else columns.usual("value", rest)
    else:
        values = _values(columns, given, key) if key or given.value else []
    if values[1:]:
        choice = spelled("value_column", *values)
        raise InputError(f"{table.source}: any of {values} may be the value column; set {choice}")
    if layout == "events" or (layout is None and not values and (key or not rest)):
        return _events(columns, key, axis, rest)._replace(counts=tuple(values))
    if layout == "long" and not (key and values):
        option = spelled("value_column" if key else "id_column")
        raise table.error(f"is long, but lacks a column: set {option}; {table.describe_columns()}")
    if key and values:
        return Plan("long", key, axis, tuple(values))
    return wide(columns, axis, given.value, rest)


def _with_times_across(columns: Columns, axis: TimeAxis, given: Given) -> Plan:
    key, first = given.id, columns.table.frame.columns.index(axis.across[0])
    if not key:
        # Numbers after the times are their totals and the like.
        before = set(columns.table.frame.columns[:first])
        free = [name for name in given.free if name in before or not columns[name].is_numeric]
        keys, given = Keys(columns, axis.down, [*free, *given.labels]), given._replace(free=free)
        if axis.down:
            stacked = given._replace(value=axis.across[0])
            rivals = _series_keys(keys, stacked) if keys.repeats(()) else [tuple(keys.labels()[:1])]
        elif free or given.labels:
            rivals = _series_keys(keys, given._replace(free=free or given.labels))
        else:
            raise columns.table.error("has times as column names, but no column of IDs")
        key = _only_key(columns, given, rivals)
    return Plan("transposed", key, axis, ())


def choose_plan(columns: Columns, axis: TimeAxis, given: Given) -> Plan:
    """given: without the columns of the times."""
    return (_with_times_across if axis.across else _with_times_down)(columns, axis, given)
