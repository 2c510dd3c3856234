"""Find the times of a table: down one column or several, across its header, or both."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells.periods import YEAR_AND_NUMBER
from gputensor.tables.cells.times import is_date
from gputensor.tables.options import spelled
from gputensor.tables.roles.columns import Column, Columns, kind_of_text
from gputensor.tables.roles.names import WEAK, Unit, plain

_FIRST_NAMES = 200
_YEAR = r"(19|20)\d\d(\.0)?"
# The parts that make a date with a year, the finest first.
_WITHIN_A_YEAR: list[tuple[Unit, ...]] = [("month", "day"), ("week",), ("month",), ("quarter",)]


class TimeAxis(NamedTuple):
    down: tuple[str, ...] = ()  # the columns that make up a row's time
    across: tuple[str, ...] = ()  # the columns whose names are times, or parts of them
    unit_across: Unit | None = None  # which part, if they are


def layout_hint() -> str:
    names = ", ".join(spelled(f"{role}_column") for role in ("id", "time", "value"))
    return f"; with no ID column the table is read as wide: for a long one, set {names}"


def _by_unit(outer: Sequence[Column]) -> dict[Unit, str]:
    """The first column of each part of a time. Years need no name beside months or quarters."""
    found = {one.unit: one.name for one in reversed(outer) if one.unit}
    if "year" not in found and any(one.kind in ("month", "quarter") for one in outer):
        for one in (one for one in outer[:2] if one.may_be_years):
            found.setdefault("year", one.name)
    return found


def _date_in_parts(columns: Columns, outer: Sequence[Column]) -> tuple[str, ...]:
    by_unit = _by_unit(outer)
    if "day" in by_unit and "month" in by_unit and columns.distinct(by_unit["month"]) > 2:
        weekdays = (columns[by_unit["day"]].numbers <= 7).all()
        by_unit = {unit: name for unit, name in by_unit.items() if unit != "day" or not weekdays}
    for units in _WITHIN_A_YEAR if "year" in by_unit else ():
        if all(unit in by_unit for unit in units):
            return by_unit["year"], *(by_unit[unit] for unit in units)
    return ()


def _with_clock(columns: Columns, date: tuple[str, ...], outer: Sequence[Column]) -> TimeAxis:
    """With the time of day, if a further column gives it."""
    reading, others = columns.table.reading, [one for one in outer if one.name not in date]
    if columns[date[-1]].kind != "dates" and columns[date[-1]].unit != "day":
        return TimeAxis(date)

    def refines(*names: str) -> bool:
        return columns.distinct(*date, *names) > columns.distinct(*date)

    clocks = [one.name for one in others if one.kind == "clock"]
    for name in (name for name in clocks if plain(name) in ("time", "hour")):
        return TimeAxis((*date, name))
    # Whoever asks for days, or for the rows of one date to be merged, does not want hours.
    by_days = reading["freq"] and not str(reading["freq"]).lower().endswith(("s", "min", "h"))
    by_unit = _by_unit(others)
    parts = [by_unit[unit] for unit in ("hour", "minute") if {"hour", unit} <= by_unit.keys()]
    for clock in ([clocks[0]] if clocks else [], parts):
        if clock and not (by_days or reading["duplicates"]) and refines(*clock):
            return TimeAxis((*date, *clock))
    return TimeAxis(date)


def _crossed(columns: Columns, free: Sequence[str]) -> TimeAxis | None:
    """Years down and months or quarters across; or the reverse, where weeks may go down too."""
    names = free[:_FIRST_NAMES]
    for unit in ("month", "quarter"):
        across = [name for name in names if kind_of_text(name) == unit]
        if unit == "month" and [one for one in names if one.isdigit()] == [*map(str, range(1, 13))]:
            across = [name for name in names if name.isdigit()]
        rest = columns.outer([name for name in names if name not in across]) if across[1:] else []
        for year in (one for one in rest if one.may_be_years):
            return TimeAxis((year.name,), tuple(across), unit)
    if years := [name for name in names if re.fullmatch(_YEAR, name)]:
        by_unit = _by_unit(columns.outer([name for name in names if name not in years]))
        for units in _WITHIN_A_YEAR if "year" not in by_unit else ():
            if all(unit in by_unit for unit in units):
                return TimeAxis(tuple(by_unit[unit] for unit in units), tuple(years), "year")
    return None


def _is_time(name: str) -> bool:
    return is_date(name) or (not name.isdigit() and bool(re.fullmatch(YEAR_AND_NUMBER, name)))


def names_of_times(columns: Columns, free: Sequence[str], has_id: bool, told: bool) -> list[str]:
    """The columns whose names are times. told: whether the table is known to be laid out so."""
    first = columns[free[0]]
    if first.kind == "dates" and not is_date(first.name) and not told:
        return []
    if any(map(is_date, free[:_FIRST_NAMES])):
        return list(filter(_is_time, free))
    numbered = {name: found for name in free if (found := re.fullmatch(r"(\D*)(\d+)(\.0)?", name))}
    if told:
        return list(numbered) if free[0] not in numbered else list(free[1:])
    steps = np.diff([int(found[2]) for found in numbered.values()])
    periods = (re.fullmatch(r"(19|20)\d\d(\d\d|\d{4})?", name) for name in numbered)
    dated = bool(first.name) and free[0] not in numbered and all(periods)
    enough = len(steps) > 0 if dated else len(steps) > 1 and (has_id or first.is_text)
    return list(numbered) if enough and (steps > 0).all() else []


def _first_column(columns: Columns, first: Column) -> str:
    """As the times, for want of any better."""
    table = columns.table
    cells = table.frame[first.name]
    numeric = first.kind in ("whole", "fractions")
    if not numeric or cells.has_nulls() or table.reading["date_format"]:
        return first.name
    steps = cells.cast(pl.Float64, strict=False).diff().drop_nulls()
    periods = cells.cast(pl.String).str.contains(f"^({_YEAR}|{YEAR_AND_NUMBER})$").all()
    if not (steps > 0).all() and not (periods and columns.distinct(first.name) > 2):
        raise InputError(
            f"{table.source} has no column of dates, and {first.name!r} is not rising times; "
            f"set {spelled('time_column')}{layout_hint()}"
        )
    logger.warning("%s: the first column, %r, is read as the times", table.source, first.name)
    return first.name


def _completed(columns: Columns, given: tuple[str, ...], free: Sequence[str]) -> TimeAxis:
    """A month or a week that the user names comes round again, and needs its year."""
    outer = columns.outer([*given, *free])
    if len(given) == 1 and columns[given[0]].unit in ("quarter", "month", "week"):
        year = _by_unit(outer).get("year")
        if year and (columns.distinct(year) > 1 or columns[given[0]].is_text):
            return TimeAxis((year, *given))
    return _with_clock(columns, given, outer)


def _only(columns: Columns, names: Sequence[str]) -> str:
    if names[1:]:
        problem = f"any of {list(names)} may be the time column"
        raise InputError(f"{columns.table.source}: {problem}; set {spelled('time_column', *names)}")
    return names[0]


def find_times(
    columns: Columns, free: Sequence[str], given: tuple[str, ...], has_id: bool
) -> TimeAxis:
    """free: the columns that no option names. given: those that `time_column` does."""
    if given:
        return _completed(columns, given, free)
    table, layout = columns.table, columns.table.reading["layout"]
    if not free:
        raise table.lacks("column of times")
    outer = columns.outer(free)
    usual = [] if layout == "transposed" else columns.usual("time", free)
    if layout in (None, "transposed") and not any(columns[one].kind == "dates" for one in usual):
        if crossed := _crossed(columns, free):
            return crossed
        has_id = has_id or bool(columns.usual("id", free[:8]))
        across = names_of_times(columns, free, has_id, layout is not None)
        if across and (not usual or is_date(across[0])):
            return TimeAxis(across=tuple(across))
        if layout:
            raise table.lacks("times as column names")
    if fitting := [name for name in usual if columns[name].kind == "dates"]:
        return _with_clock(columns, (_only(columns, fitting),), outer)
    strong = usual and columns[usual[0]].rank < WEAK and columns[usual[0]].kind != "clock"
    # The number of a week or a month comes round again, so a column of dates is better.
    dated = [column.name for column in outer if column.kind == "dates"]
    if not strong and dated and dated[0] != "" and (len(dated) == 1 or not usual):
        return _with_clock(columns, (dated[0],), outer)
    if not strong and (parts := _date_in_parts(columns, outer)):
        return _with_clock(columns, parts, outer)
    if usual:
        return TimeAxis((_only(columns, usual),))
    periods = [one for one in outer if one.unit == "year" or one.role == "time"]
    others = [one for one in outer if not (one.is_text or one.is_usual("id"))]
    return TimeAxis((_first_column(columns, (periods or others or outer)[0]),))
