"""Read a table's time column as whole numbers, dates or instants."""

import re
from datetime import date

import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.cells.dates import EXPECTED, ORDERS, read_dates, readings
from gputensor.tables.cells.numbers import Fault
from gputensor.tables.cells.periods import WEEK_FORMATS, read_periods
from gputensor.tables.cells.table import TEXT_TYPES, Table, positions, zone_of
from gputensor.tables.options import spelled

_CLOCK = (
    r"(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? *"
    r"(?P<half>[ap])?(?:\.?m\.?)? *(?P<utc>z|utc|gmt)?(?:(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?)?$"
)
_MINUTE = 60_000_000
_DAY = 1440 * _MINUTE
_EXCEL_EPOCH = (date(1899, 12, 30) - date(1970, 1, 1)).days


def is_date(text: str) -> bool:
    """Whether text is a date or an instant. Eight bare digits may as well be a number."""
    return not text.isdigit() and bool(readings(re.sub(_CLOCK, "", text.strip().lower())))


def _dates_if_midnight(moments: pl.Series) -> pl.Series:
    return moments.dt.date() if (moments.to_physical() % _DAY == 0).all() else moments


def _clock_and_offset(text: pl.Series, fault: Fault) -> tuple[pl.Series, pl.Series]:
    """In microseconds. The offset is null if there is none."""
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, hours, minutes = (
        parts[name].cast(pl.Int64) for name in ("hour", "minute", "hours", "minutes")
    )
    second = parts["second"].str.replace(",", ".").cast(pl.Float64).fill_null(0)
    impossible = (hour * 60 + minute > 1440) | (minute > 59) | (second > 60)
    impossible |= parts["half"].is_not_null() & (hour > 12)
    for position in impossible.fill_null(False).arg_true()[:1]:
        raise fault(position, "is no time of the day")
    hour = (hour % 12 + 12 * (parts["half"] == "p").cast(pl.Int64)).fill_null(hour)
    clock = (hour * 60 + minute).fill_null(0) * _MINUTE + (second * 1e6).round().cast(pl.Int64)
    sign = 1 - 2 * parts["hours"].str.starts_with("-").cast(pl.Int64)
    utc = parts["utc"].str.len_bytes().cast(pl.Int64) * 0  # null where it is not named
    offset = (hours * 60 + sign * minutes.fill_null(0)).fill_null(utc)
    return clock, offset * _MINUTE


def _from_words(table: Table, text: pl.Series, fault: Fault) -> tuple[pl.Series, str | None]:
    lower = text.str.to_lowercase()
    day_texts = lower.str.replace(_CLOCK, "")
    first = day_texts.is_first_distinct().arg_true()
    distinct = day_texts.gather(first)
    order = table.reading["date_format"] if table.reading["date_format"] in ORDERS else None
    dates, order = read_dates(
        distinct.to_list(), order, table.source, lambda index, problem: fault(first[index], problem)
    )
    days = day_texts.replace_strict(distinct, pl.Series(dates))
    if day_texts.equals(lower):
        return days, order
    clock, offset = _clock_and_offset(lower, fault)
    for position in (offset.is_null() != (offset[0] is None)).arg_true()[:1]:
        raise fault(position, f"and {text[0]!r} must both have an offset, or neither")
    local = days.to_physical().cast(pl.Int64) * _DAY + clock
    # Offsets name no zone to continue in: whole days keep the local clock, and the rest use UTC.
    freq = str(table.reading["freq"] or "").strip().lower()
    whole_days = not freq.endswith(("s", "min", "h")) if freq else clock.n_unique() == 1
    if offset[0] is None or (whole_days and not table.reading["time_zone"]):
        return _dates_if_midnight(local.cast(pl.Datetime("us"))), order
    return (local - offset).cast(pl.Datetime("us", "UTC")), order


def _by_format(text: pl.Series, pattern: str, fault: Fault) -> pl.Series:
    if pattern == "excel":
        seconds = ((text.cast(pl.Float64, strict=False) + _EXCEL_EPOCH) * 86_400).round()
        moments = (seconds * 1e6).cast(pl.Int64, strict=False).cast(pl.Datetime("us"))
    else:
        try:
            if "%" not in pattern:
                raise TypeError
            moments = text.str.to_datetime(pattern, time_unit="us", strict=False)
        except (pl.exceptions.PolarsError, TypeError):
            raise InputError(
                f"{spelled('date_format')} must be dmy, mdy, ymd, excel, week, mmwr, or a "
                f"pattern such as '%d.%m.%Y %H:%M', not {pattern!r}"
            ) from None
    # The years 1 to 9990, in days from 1970.
    known = (moments.to_physical() // _DAY).is_between(-719_162, 2_929_245).fill_null(False)
    for position in (~known).arg_true()[:1]:
        raise fault(position, f"does not have the date format {pattern!r}")
    if pattern == "%s":
        return moments.dt.replace_time_zone("UTC")
    return moments if zone_of(moments) else _dates_if_midnight(moments)


def _from_text(table: Table, text: pl.Series, fault: Fault) -> tuple[pl.Series, str | None]:
    pattern = table.reading["date_format"]
    typed = table.workbook and text.str.contains(r"^\d{4}-\d\d-\d\d \d\d:").all()
    form = None if pattern in ORDERS else pattern
    if periods := read_periods(text.str.strip_suffix(".0"), form, table.reading["freq"], fault):
        return periods
    if form and form not in WEEK_FORMATS and not typed:
        return _by_format(text, str(pattern), fault), pattern
    whole = text.str.replace(r"^(\d{1,3}|\d+)[.,]0$", "$1").cast(pl.Int64, strict=False)
    if whole[0] is None:
        return _from_words(table, text, fault)
    for position in whole.is_null().arg_true()[:1]:
        raise fault(position, f"is not a whole number, as {text[0]!r} is")
    compact = whole.cast(pl.String).str.to_date("%Y%m%d", strict=False)
    mostly_dates = whole.is_between(19000101, 20991231).all() and compact.count() > len(text) / 2
    if mostly_dates and not str(table.reading["freq"]).isdigit():
        for index in compact.is_null().arg_true()[:1]:
            raise fault(index, f"is no date; if the times count steps, set {spelled('freq', '1')}")
        return compact, None
    return whole, None


def read_distinct_times(table: Table, name: str) -> tuple[pl.Series, str | None]:
    """As Int64, Date or Datetime in microseconds; and the date format that this settled."""
    times = table.filled(name)

    def fault(row: int, problem: str) -> InputError:
        return table.fault(row, name, f"{times[row]!r} {problem}")

    if times.dtype == pl.Datetime:
        return times.dt.cast_time_unit("us"), None
    if times.dtype == pl.Date:
        return times, None
    if not (times.dtype.is_numeric() or times.dtype in TEXT_TYPES):
        problem = f"it holds {times.dtype}, not dates or whole numbers"
        raise InputError(f"{table.source}, column {name!r}: {problem}")
    if times.dtype.is_numeric() and not table.reading["date_format"]:
        for row in times.cast(pl.Int64, strict=False).ne_missing(times).arg_true()[:1]:
            raise fault(row, f"is not {EXPECTED}")
        times = times.cast(pl.Int64)
    return _from_text(table, times.cast(pl.String), fault)


def in_time_zone(
    table: Table, name: str, times: pl.Series, repeated: str = "earliest"
) -> pl.Series:
    """On the clock that the user has named. repeated: which of a doubled hour is meant."""
    zone = table.reading["time_zone"]
    if zone is None or times.dtype != pl.Datetime:
        return times
    try:
        if zone_of(times):
            return times.dt.convert_time_zone(zone)
        local = times.dt.replace_time_zone(zone, ambiguous=repeated, non_existent="null")  # type: ignore[arg-type]
    except (pl.exceptions.PolarsError, TypeError):
        option = spelled("time_zone")
        raise InputError(f"unknown {option} {zone!r}; write it like 'Europe/Paris'") from None
    for row in local.is_null().arg_true()[:1]:
        raise table.fault(row, name, f"the clocks of {zone} skip {times[row]}")
    return local


def read_times(table: Table, name: str) -> pl.Series:
    """The whole column. Each distinct value is read once."""
    distinct = table.distinct(name)
    times = in_time_zone(distinct, name, read_distinct_times(distinct, name)[0])
    return times.gather(positions(table.column(name), distinct.column(name)))
