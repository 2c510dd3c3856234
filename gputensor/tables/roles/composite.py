"""Make one column of the several that a table's ID or time is spread over."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.cells.dates import MONTH_NUMBERS
from gputensor.tables.cells.table import Stacking, Table, named
from gputensor.tables.options import spelled
from gputensor.tables.roles.columns import Columns
from gputensor.tables.roles.names import Unit, suggested_unit
from gputensor.tables.roles.time_axis import TimeAxis

_DATE_FORMS: dict[tuple[Unit, ...], str] = {
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "week"): "{}-W{}",
    ("year", "month"): "{}-{}",
    ("year", "quarter"): "{}-Q{}",
}
STACKED_VALUE = "y"


def joined_name(parts: Sequence[str]) -> str | None:
    return ",".join(parts) if parts else None


def parts_of(table: Table, name: str | None) -> tuple[str, ...]:
    """The columns whose names make up this one, with commas between them; or none."""
    pieces = (name or "").split(",")
    for count in range(1, len(pieces) + 1):
        if (first := table.find(",".join(pieces[:count]))) is not None and name is not None:
            rest = parts_of(table, ",".join(pieces[count:])) if pieces[count:] else ()
            if rest or not pieces[count:]:
                return first, *rest
    return ()


def _text(table: Table, name: str) -> pl.Expr:
    text = named(name).cast(pl.String).str.strip_chars()
    return text.str.replace(r"\.0$", "") if table.frame.schema[name].is_float() else text


def _id_text(parts: Sequence[str]) -> pl.Expr:
    """Its parts have a slash between them. Some of them may be empty, but not all."""
    texts = [named(name).cast(pl.String).str.strip_chars().fill_null("") for name in parts]
    joined = pl.concat_str(texts, separator="/")
    return pl.when(joined != "/" * len(parts[1:])).then(joined)


def _number(table: Table, name: str, unit: Unit) -> pl.Expr:
    """A part of a time in digits. A cell that is none stays, to be refused with its row."""
    text = _text(table, name).str.replace(r"^(\d+)\.0$", "$1")
    if unit == "month":
        months = {word: str(number) for word, number in MONTH_NUMBERS.items()}
        text = text.str.to_lowercase().str.strip_chars_end(".").replace(months)
    digits = text.str.replace(r"(?i)^(?:m|q|qtr|quarter|w|wk|week) ?(\d+)$", "$1")
    return digits if unit in ("year", "quarter") else digits.str.zfill(2)


def _time_text(columns: Columns, parts: Sequence[str]) -> pl.Expr:
    table = columns.table
    clocks = [name for name in parts[1:] if columns[name].kind == "clock"]
    units = {name: columns[name].unit or suggested_unit(name) for name in parts}
    by_unit = {
        unit or "year": name
        for name, unit in units.items()
        if name not in clocks and columns[name].kind != "dates"
        if unit or columns[name].may_be_years
    }
    clock = [_text(table, name) for name in clocks]
    if "hour" in by_unit and not clock:
        minute = _number(table, by_unit["minute"], "minute") if "minute" in by_unit else None
        hour = _number(table, by_unit["hour"], "hour")
        clock = [pl.format("{}:{}", hour, pl.lit("00") if minute is None else minute)]
    in_date = {unit for unit in by_unit if unit not in ("hour", "minute")}
    dates = [
        pl.format(form, *(_number(table, by_unit[unit], unit) for unit in wanted))
        for wanted, form in _DATE_FORMS.items()
        if set(wanted) == in_date
    ]
    if not dates and not clock:
        raise InputError(
            f"{table.source}: the columns {list(parts)} do not make a time; "
            f"{spelled('time_column')} takes a year with its quarter, month, week, or month and "
            "day; or a date with its hour"
        )
    date = dates[0] if dates else _text(table, parts[0]).str.replace(r"[ T]00:00:00(\.0+)?$", "")
    return pl.concat_str([date, *clock], separator=" ")


def with_joined(table: Table, key: Sequence[str], time: Sequence[str]) -> Table:
    """With one column for the ID and one for the time, where they have several."""
    if key[1:]:
        table = table.with_column(_id_text(key).alias(",".join(key)))
    if time[1:]:
        table = table.with_column(_time_text(Columns(table), time).alias(",".join(time)))
    return table


def filled_down(table: Table, names: Sequence[str]) -> Table:
    """As merged cells are meant: a label that stands only in the first of its rows is in all."""
    for name in names:
        cells = table.frame[name]
        headed = cells[0] is not None and not (cells == cells.shift()).any()
        if table.unread is None and cells.has_nulls() and headed:
            table = table.with_column(named(name).forward_fill())
    return table


def stacked(table: Table, axis: TimeAxis, kept: Sequence[str]) -> tuple[Table, tuple[str, ...]]:
    """A row for each cell under the header's parts of times; and the columns of a row's time."""
    table, across = table.whole(), axis.across
    rows = np.tile(np.arange(len(table.frame)), len(across))
    unit = str(axis.unit_across)
    for name in {unit, STACKED_VALUE} & {*kept, *axis.down}:
        raise table.error(f"has a column {name!r} beside its {unit}s; rename it")
    frame = table.frame.select(map(named, dict.fromkeys([*kept, *axis.down])))[rows].with_columns(
        pl.Series(unit, np.repeat(across, len(table.frame))),
        pl.concat([table.frame[name].cast(pl.String).rename(STACKED_VALUE) for name in across]),
    )
    long = replace(
        table,
        frame=frame,
        row_numbers=table.row_numbers[rows],
        labels=tuple(frame.columns),
        native=None,
        index_names=(),
        stacking=Stacking(table, unit, STACKED_VALUE),
    )
    parts = (unit, *axis.down) if unit == "year" else (*axis.down, unit)
    # The grid has a cell for week 53 and for 29 February of every year.
    times = with_joined(long, (), parts).frame[str(joined_name(parts))]
    value = frame[STACKED_VALUE].str.to_lowercase()
    rare = times.str.contains(r"-W53$|-02-29$") & (value.is_null() | ~value.str.contains(r"\d"))
    return long.without(rare.fill_null(False).to_numpy()), parts
