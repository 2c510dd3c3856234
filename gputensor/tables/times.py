"""Read a table's time column as whole numbers, dates or instants."""

from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from gputensor.kernels.errors import InputError
from gputensor.tables.table import Table

_EXPECTED = "an ISO date (2017-03-31 or 2017-03), an ISO time (2017-03-31 14:00) or a whole number"


def _parse(text: str) -> int | date | datetime:
    if text.lstrip("+-").isdecimal() and len(text) < 19:
        return int(text)
    if len(text) <= len("2017-03-31"):
        return date.fromisoformat(f"{text}-01" if len(text) == len("2017-03") else text)
    return datetime.fromisoformat(text)


def _kind(time: int | date | datetime) -> str:
    if isinstance(time, int):
        return "a whole number"
    return (
        "a time with an offset"
        if getattr(time, "tzinfo", None)
        else "a date or time with no offset"
    )


def _without_offsets(moments: list[datetime]) -> list[datetime]:
    """Offsets name no zone to continue in: keep the local clock for whole days, or else use UTC."""
    if len({moment.time() for moment in moments}) == 1:
        return [moment.replace(tzinfo=None) for moment in moments]
    return [moment.astimezone(UTC) if moment.tzinfo else moment for moment in moments]


def _parse_text(table: Table, name: str, text: pl.Series) -> pl.Series:
    distinct = text.unique(maintain_order=True)
    times: list[Any] = []
    for item in distinct:
        try:
            times.append(_parse(item))
        except ValueError:
            problem = f"{item!r} is not {_EXPECTED}"
        else:
            if _kind(times[-1]) == _kind(times[0]):
                continue
            problem = f"{item!r} is {_kind(times[-1])}, but {distinct[0]!r} is {_kind(times[0])}"
        raise table.fault((text == item).arg_true()[0], name, problem)
    if any(isinstance(time, datetime) for time in times):
        times = _without_offsets(
            [datetime(t.year, t.month, t.day) if type(t) is date else t for t in times]
        )
    return pl.Series(times).gather(text.cast(pl.Enum(distinct)).to_physical())


def read_times(table: Table, name: str) -> pl.Series:
    """The column as Int64, Date or Datetime in microseconds."""
    times = table.filled(name)
    if times.dtype in (pl.String, pl.Categorical, pl.Enum):
        return _parse_text(table, name, times.cast(pl.String))
    if times.dtype.is_numeric():
        whole = times.cast(pl.Int64, strict=False)
        for row in whole.ne_missing(times).arg_true()[:1]:
            raise table.fault(row, name, f"{times[row]} is not {_EXPECTED}")
        return whole
    if times.dtype == pl.Datetime:
        return times.dt.cast_time_unit("us")
    if times.dtype != pl.Date:
        raise InputError(
            f"{table.source}, column {name!r}: it holds {times.dtype}, not dates or whole numbers"
        )
    return times
