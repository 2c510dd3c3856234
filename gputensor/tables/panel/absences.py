"""What a panel's attendance means for its forecasts: closed times, and series that have ended."""

from calendar import day_name
from itertools import groupby

import numpy as np

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.calendar.calendars import DAY, Calendar
from gputensor.tables.options import spelled
from gputensor.tables.panel.attendance import holiday_names, slots_of, slots_per_day
from gputensor.tables.panel.panel import Panel

# A series has ended after this many times its longest gap, and at least the steps below.
_GAPS = 3
_LEAST_SILENCE = {"day": 28, "business day": 20, "month": 6}
_MIN_STEPS, _SHOWN = 4, 5


def _by_series(closed: np.ndarray) -> np.ndarray:
    """From a row for the whole table and one for each series, to [series or 1, ...]."""
    return closed[:1] if (closed == closed[0]).all() else closed[1:]


def find_closed(panel: Panel, country: str | None, steps: int) -> np.ndarray:
    """[series or 1, steps]: the times that never have a row. They may run on past the counts."""
    attendance, calendar = panel.attendance, panel.calendar
    if not attendance.slots.shape[1]:
        return np.zeros((1, steps), bool)
    slots = _by_series(attendance.closed_slots(calendar, panel.processes))
    closed = slots[:, slots_of(calendar, np.arange(steps))]
    if country is not None and attendance.holidays:
        names, positions = np.unique(holiday_names(calendar, steps, country), return_inverse=True)
        by_name = attendance.closed_holidays(calendar, names.tolist(), panel.processes)
        closed = closed | _by_series(by_name)[:, positions]
    return closed


def count_absent(panel: Panel, present: np.ndarray, country: str | None) -> int:
    """The cells of the last steps that have no row, though they are not closed."""
    closed = find_closed(panel, country, panel.steps)[:, panel.steps - present.shape[1] :]
    return int((~present & ~closed).sum())


def _hours(closed: np.ndarray) -> str:
    """Of one day's slots."""
    spans, start = [], 0
    for is_closed, run in groupby(closed):
        stop = start + len([*run])
        ends = (divmod(one * 1440 // len(closed), 60) for one in (start, stop))
        if is_closed:
            spans.append("{:02}:{:02} to {:02}:{:02}".format(*next(ends), *next(ends)))
        start = stop
    return ", ".join(spans)


def _described(closed: np.ndarray, calendar: Calendar) -> list[str]:
    week = closed.reshape(7, slots_per_day(calendar))
    always = np.asarray(week.all(0))
    times = [f"{_hours(always)} on every day"] if always.any() else []
    for name, day in zip(day_name, week, strict=True):
        if (day & ~always).any():
            times.append(f"{name}s" if day.all() else f"{_hours(day & ~always)} on {name}s")
    return times


def note_closed(panel: Panel) -> None:
    attendance, calendar, processes = panel.attendance, panel.calendar, panel.processes
    if not attendance.slots.shape[1]:
        return
    slots = attendance.closed_slots(calendar, processes)
    names, days = np.array([*attendance.holidays], str), slots[:, :0]
    if len(names):
        days = attendance.closed_holidays(calendar, names.tolist(), processes)
    slots[1:] &= ~slots[0]
    days[1:] &= ~days[0]

    def described(row: int) -> str:
        own = names[days[row]].tolist()
        own = own if len(own) <= _SHOWN else [f"{len(own)} holidays, such as {own[0]}"]
        return "; ".join([*_described(slots[row], calendar), *own])

    remedy = f"taken as closed, and forecast as zero; if not, set {spelled('absent', 'missing')}"
    if times := described(0):
        logger.warning("%s never has a row for %s. Those are %s", panel.source, times, remedy)
    rows = np.flatnonzero(slots[1:].any(1) | days[1:].any(1))
    firsts = [(panel.ids[int(row)], described(row + 1)) for row in rows[:1]]
    counts, examples = zip(*processes.collect((len(rows), firsts)), strict=True)
    for name, when in [one for some in examples for one in some][:1]:
        note = "%s: %s series never have a row at some other times, as %r for %s. Those are %s"
        logger.warning(note, panel.source, f"{sum(counts):,}", name, when, remedy)


def check_ended(rule: str | None) -> str | None:
    if rule not in (None, "keep", "drop"):
        raise InputError(f"{spelled('ended')} must be 'keep' or 'drop', not {rule!r}")
    return rule


def find_ended(panel: Panel, rule: str | None) -> np.ndarray:
    """[series]: those to leave out. Unless the rule is "keep", a note names all that have ended."""
    calendar, (idle, longest) = panel.calendar, panel.attendance.gaps.T
    least = 7 * DAY if calendar.unit == "microsecond" else _LEAST_SILENCE.get(calendar.unit, 28)
    ended = (idle >= max(least / calendar.stride, _MIN_STEPS)) & (idle > _GAPS * longest)
    rows = panel.order[ended[panel.order]]
    named = [
        f"{panel.ids[int(row)]!r} ({calendar.time(panel.steps - 1 - idle[row])})"
        for row in rows[:_SHOWN]
    ]
    counts, names = zip(*panel.processes.collect((len(rows), named)), strict=True)
    if sum(counts) and rule != "keep":
        shown = [one for some in names for one in some][:_SHOWN]
        if sum(counts) > _SHOWN:
            shown.append("…")
        kept = f"They are forecast as if alive; to leave them out, set {spelled('ended', 'drop')}"
        outcome = "They are left out" if rule else kept
        note = "%s: %s series had their last count long ago: %s. %s"
        logger.warning(note, panel.source, f"{sum(counts):,}", ", ".join(shown), outcome)
    return ended & (rule == "drop")
