"""Find the regular grid that a table's times lie on, and refuse those that stray from it."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar import calendars
from gputensor.tables.calendar.calendars import DAY, EPOCH, MAX_STEPS, Calendar, OffGrid, Unit
from gputensor.tables.options import spelled

# An inferred grid with fewer than one time in this many steps suggests a mistyped date.
_MAX_SPARSITY = 10
# A longer gap in an update suggests one too, after which the true dates would all be refused.
# A day swapped with its month moves a date further than the second.
_MAX_GAP_WITHIN_DAYS, _MAX_GAP = 360, 27


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _day_of_month(times: pl.Series) -> tuple[int, float]:
    """The day of the month that most times fall on, and their share."""
    days = times.dt.day().to_numpy()
    at_end = days == times.dt.month_end().dt.day().to_numpy()
    day = _commonest(days)
    fits = (days == day) | (at_end & (days < day))
    return (31, at_end.mean()) if at_end.sum() >= fits.sum() else (day, fits.mean())


def _infer_unit(times: pl.Series) -> Unit:
    if times.dtype == pl.Int64:
        weeks_or_months = r"^(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])(\d\d)?$"
        formats = {
            "%Y%m": times.cast(pl.String).str.contains(weeks_or_months),
            "excel": times.is_between(30_000, 55_000),
            "%s": times.is_between(6 * 10**8, 25 * 10**8),
        }
        for pattern in (one for one, fits in formats.items() if fits.all()):
            remedy = f"set {spelled('date_format', pattern)} or the like, or {spelled('freq', '1')}"
            raise OffGrid(times[0], f"looks like a date; {remedy} if it counts steps")
        return "step"
    if len(times) == 1:
        remedy = f"set {spelled('freq', '1d')} or the like"
        raise OffGrid(times[0], f"is the only time, so the frequency is unknown; {remedy}")
    gap = _commonest(np.diff(calendars.wall_clock(times)))
    if gap == 0 or gap % DAY:
        return "microsecond"
    if gap >= 28 * DAY and _day_of_month(times)[1] > 0.5:
        return "month"
    weekdays = times.dt.weekday().to_numpy()
    # Two weekends with no row at all are a working week; one may be chance.
    weekends = (np.diff(weekdays) < 0).sum()
    working_week = set(weekdays) == {1, 2, 3, 4, 5} and weekends >= 2 and gap == DAY
    return "business day" if working_week else "day"


def _parse_frequency(freq: str | int, times: pl.Series) -> tuple[Unit, int]:
    match = re.fullmatch(r"([1-9]\d{0,5})?([a-z]*)", str(freq).strip().lower())
    if not match or not match[0] or match[2] not in calendars.UNITS:
        raise InputError(
            f"{spelled('freq')} must be like 1d, 2w, 1mo, 1q, 1y, 1b (business days), 1h, 15min "
            f"or 30s, or a whole number for whole-number times, not {freq!r}"
        )
    unit, size = calendars.UNITS[match[2]]
    too_fine = unit == "microsecond" and times.dtype == pl.Date
    if too_fine or (unit == "step") != (times.dtype == pl.Int64):
        raise InputError(f"freq {freq!r} does not suit times like {times[0]}")
    return unit, size * int(match[1] or 1)


def step_starts(times: pl.Series, freq: str | int) -> pl.Series:
    """The start of the step that each event falls in. Weeks start on Monday."""
    unit, stride = _parse_frequency(freq, times)
    if unit == "step":
        return times // stride * stride
    if unit == "microsecond":
        return times.dt.truncate(f"{stride}us")
    days = times.dt.date() if times.dtype == pl.Datetime else times
    if unit == "business day":  # a weekend counts for its Friday
        ticks = np.busday_count(EPOCH, np.busday_offset(days.to_numpy(), 0, roll="backward"))
        return pl.Series(np.busday_offset(EPOCH, ticks // stride * stride))
    if unit == "month":
        return days.dt.truncate(f"{stride}mo")
    return days.dt.truncate(f"{stride // 7}w" if stride % 7 == 0 else f"{stride}d")


def check_steps(calendar: Calendar, times: pl.Series, any_gap: bool) -> None:
    """For sorted times that continue a calendar."""
    steps = calendar.steps(times)
    for odd in np.flatnonzero((calendar.times(steps) != times).to_numpy())[:1].tolist():
        problem = f"does not fit the frequency {calendar.frequency}; correct it"
        if calendar.unit == "business day":
            problem += f", or fit again with {spelled('freq', '1d')}"
        raise OffGrid(times[odd], problem)
    gaps = np.diff(steps.clip(min=-1), prepend=-1)
    longest = _MAX_GAP_WITHIN_DAYS if calendar.unit in ("step", "microsecond") else _MAX_GAP
    if gaps.max() > (MAX_STEPS if any_gap else longest):
        raise OffGrid(
            times[int(gaps.argmax())],
            f"comes {gaps.max():,} steps of {calendar.frequency} after the time before it; correct "
            f"it, or if it is right set {spelled('freq', calendar.frequency)}",
        )


def refuse_stray_event(calendar: Calendar, times: pl.Series) -> None:
    """For sorted times. Events always come with a frequency, which so cannot vouch for a gap."""
    gaps = np.diff(calendar.steps(times))
    if len(gaps) < 4 or (widest := int(gaps.argmax())) not in (0, len(gaps) - 1):
        return
    if gaps[widest] > max(_MAX_GAP_WITHIN_DAYS, _MAX_SPARSITY * np.sort(gaps)[-2]):
        raise OffGrid(
            times[widest + bool(widest)],
            f"is {gaps[widest]:,} steps of {calendar.frequency} from the nearest other event; "
            "correct or remove it",
        )


def _by_the_clock(calendar: Calendar, times: pl.Series) -> Calendar:
    """Steps such as three hours may keep to the local clock, or to elapsed time."""
    has_local_clock = calendar.unit == "microsecond" and calendar.zone not in (None, "UTC")
    if not has_local_clock or calendars.HOUR % calendar.stride == 0:
        return calendar
    local = replace(calendar, on_wall_clock=True)
    by_clock, elapsed = ((one.times(one.steps(times)) == times).sum() for one in (local, calendar))
    from_midnight = calendars.wall_clock(calendar.start)[0] % DAY % calendar.stride == 0
    return local if by_clock > elapsed or (by_clock == elapsed and from_midnight) else calendar


def infer_calendar(times: pl.Series, freq: str | int | None) -> Calendar:
    """The calendar of sorted, distinct `times`. Without `freq`, the commonest gap is one step."""
    if freq is None:
        unit = _infer_unit(times)
        gaps = np.diff(calendars.ticks_of(times, unit))
        stride = _commonest(gaps[gaps > 0]) if gaps.any() else 1
    else:
        unit, stride = _parse_frequency(freq, times)
    calendar = Calendar(times[:1], unit, stride, _day_of_month(times)[0] if unit == "month" else 0)
    calendar = _by_the_clock(calendar, times)
    steps = calendar.steps(times)
    off_grid = (calendar.times(steps) != times).to_numpy()
    if off_grid.any():
        # If most times disagree with the first, the first is the odd one.
        odd = 0 if off_grid.mean() > 0.5 and len(times) > 2 else int(off_grid.argmax())
        if freq is not None and (np.diff(steps) == 0).mean() > 0.3:
            remedy = f"to add such rows up, set {spelled('layout', 'events')}"
            raise OffGrid(times[1], f"is less than {freq} after others; {remedy}")
        remedy = f"correct it, or set {spelled('freq')}" if freq is None else "correct it"
        if unit == "month" and freq is not None:
            remedy += f", or to take each time for its month set {spelled('layout', 'events')}"
        raise OffGrid(times[odd], f"does not fit the frequency {calendar.frequency}; {remedy}")
    if freq is None and (unit, stride) == ("month", 13):
        raise OffGrid(times[0], "may stand for two years, as 2005-06 does; write one of them")
    span = int(steps[-1]) + 1
    gaps = np.diff(steps)
    # One stray time at the end would move the origin of every forecast.
    stray_end = len(gaps) > 1 and gaps[-1] >= _MAX_SPARSITY * gaps[:-1].max()
    if span > MAX_STEPS or (freq is None and (stray_end or span > _MAX_SPARSITY * len(times))):
        widest = int(gaps.argmax())
        limit = f"the limit is {MAX_STEPS:,}"
        remedy = limit if span > MAX_STEPS else f"set {spelled('freq')} if that is right"
        raise OffGrid(
            times[widest + (2 * widest + 2 >= len(times))],
            f"is far from the other times: {len(times):,} times span "
            f"{span:,} steps of {calendar.frequency}; {remedy}",
        )
    return calendar
