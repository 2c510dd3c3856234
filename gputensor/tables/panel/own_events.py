"""Read the option `holidays`: a country, and tables of the user's own events."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.events import Event
from gputensor.tables.cells.table import Table, texts_of
from gputensor.tables.cells.times import read_times
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import reading_of

_MAX_WINDOW = 366
_NAMES = {
    "name": ("name", "event", "holiday"),
    "date": ("date", "ds", "day", "start"),
    "series": ("series", "unique_id", "id"),
    "window": ("window",),
    "before": ("before", "lower_window"),
    "after": ("after", "upper_window"),
    "end": ("end",),
}


def _days(table: Table, name: str, rows: np.ndarray) -> pl.Series:
    own = Table(table.frame[rows], table.source, table.row_numbers[rows], (), reading=table.reading)
    times = read_times(own, name)
    if not times.dtype.is_temporal():
        raise own.fault(0, name, f"{times[0]} is not a date")
    return times.dt.date()


def _texts(table: Table, name: str | None) -> pl.Series:
    if name is None:
        return pl.Series([None] * len(table.frame), dtype=pl.String)
    column = table.frame[name]
    if column.dtype.is_float():  # as pandas holds whole numbers with gaps
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return texts_of(column)


def _lengths(table: Table, name: str | None, default: np.ndarray) -> np.ndarray:
    if name is None:
        return default
    given = table.numbers(name)
    days = np.where(np.isnan(given), default, abs(given) if "lower" in name.lower() else given)
    for row in np.flatnonzero(~np.isin(days, np.arange(_MAX_WINDOW + 1)))[:1].tolist():
        raise table.fault(row, name, f"{given[row]:g} is not a number of days, 0 to {_MAX_WINDOW}")
    return days.astype(np.int64)


def _read_events(given: Any, date_format: str | None) -> list[Event]:
    order = date_format if date_format in ("dmy", "mdy") else None
    table = open_table(given, reading_of(date_format=order), "the table of events")
    found = {role: table.find(*names) for role, names in _NAMES.items()}
    name, day = found["name"], found["date"]
    for other in [one for one in table.frame.columns if one not in found.values()][:1]:
        raise table.error(f"has the column {other!r}, but those of events are {', '.join(_NAMES)}")
    if name is None or day is None:
        raise table.error(f"needs the columns name and date; {table.describe_columns()}")
    days = _days(table, day, np.arange(len(table.frame)))
    window = _lengths(table, found["window"], np.zeros(len(days), np.int64))
    before, after = (_lengths(table, found[side], window).copy() for side in ("before", "after"))
    if len(rows := _texts(table, end := found["end"]).is_not_null().arg_true().to_numpy()) and end:
        lasting = (_days(table, end, rows) - days.gather(rows)).dt.total_days().to_numpy()
        for row in rows[(lasting < 0) | (lasting > _MAX_WINDOW)][:1].tolist():
            raise table.fault(row, end, f"the end must be 0 to {_MAX_WINDOW} days after the date")
        after[rows] += lasting
    names, series = table.filled(name).cast(pl.String), _texts(table, found["series"])
    return list(map(Event, names, days, series, before.tolist(), after.tolist()))


def _is_country(given: Any) -> bool:
    return (
        isinstance(given, str)
        and not ({".", "/", os.sep} & {*given} or given == "-")
        and (len(given.partition("-")[0]) <= 4 or not Path(given).is_file())
    )


def as_sources(holidays: Any) -> list[Any]:
    """Each country, path or frame of the option."""
    if holidays is None:
        return []
    return list(holidays) if isinstance(holidays, list | tuple) else [holidays]


def read_holidays(holidays: Any, date_format: str | None) -> tuple[str | None, Sequence[Event]]:
    """The country, if one is given, and the events."""
    sources = as_sources(holidays)
    countries = [one for one in sources if _is_country(one)]
    if countries[1:]:
        remedy = "list others' days in a file"
        raise InputError(f"holidays takes one country, not {countries}; {remedy}")
    tables = (one for one in sources if not _is_country(one))
    events = [event for one in tables for event in _read_events(one, date_format)]
    return next(iter(countries), None), tuple(dict.fromkeys(events))
