"""When the series have rows: the times and holidays that never do, and the series that ended.

All of it is held as tallies, which an update adds to.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gputensor.models.execution.process_group import ProcessGroup
from gputensor.tables.calendar.calendars import DAY, Calendar, wall_clock
from gputensor.tables.calendar.holidays import public_holidays
from gputensor.tables.calendar.periods import Periods

# Finer steps are tallied by the quarter of an hour.
_FINEST_SLOT = DAY // 96
# −ln of the chance that rows are absent by accident, beyond ln of the number of tries.
_EVIDENCE = 4.0
# Where rows are rarer than this, an absent one is ordinary.
_USUALLY_THERE = 0.8
_IN_LIEU = " (in lieu)"


def slots_per_day(calendar: Calendar) -> int:
    """0 if the steps have no phase in a week."""
    if calendar.unit in ("day", "business day"):
        return int(calendar.stride == 1)
    if calendar.unit != "microsecond" or DAY % calendar.stride:
        return 0
    return min(DAY // calendar.stride, DAY // _FINEST_SLOT)


def slots_of(calendar: Calendar, steps: np.ndarray) -> np.ndarray:
    """Each step's phase in the week, from Monday."""
    clock, each = wall_clock(calendar.times(steps)), slots_per_day(calendar)
    return (clock // DAY + 3) % 7 * each + clock % DAY * each // DAY


def holiday_names(calendar: Calendar, steps: int, country: str) -> np.ndarray:
    """[steps]: empty on other days."""
    periods = Periods(calendar, 0, steps, "holidays")
    found = public_holidays(country, periods.years)
    names = found.proper | {day: name + _IN_LIEU for day, name in found.in_lieu.items()}
    days, index = np.unique(periods.days, return_inverse=True)
    return np.array([names.get(day, "") for day in days.tolist()])[index]


class Attendance(NamedTuple):
    # [series, slot of the week, 2]: the steps with a row, and those without, since a series' first.
    slots: np.ndarray
    holidays: Mapping[str, np.ndarray]  # by name, [series, 2]: the days with any row, and without
    gaps: np.ndarray  # [series, 2]: the steps since the last count, or −1; and the longest before

    @classmethod
    def blank(cls, series: int, slots: int = 0) -> "Attendance":
        return cls(np.zeros((series, slots, 2), np.int32), {}, np.tile([-1, 0], (series, 1)))

    def take(self, rows: np.ndarray) -> "Attendance":
        holidays = {name: one[rows] for name, one in self.holidays.items()}
        return Attendance(self.slots[rows], holidays, self.gaps[rows])

    def widened(self, series: int, positions: np.ndarray) -> "Attendance":
        holidays = {name: np.zeros((series, 2), np.int32) for name in self.holidays}
        wider = self.blank(series, self.slots.shape[1])._replace(holidays=holidays)
        wider.slots[positions], wider.gaps[positions] = self.slots, self.gaps
        for name, tallies in self.holidays.items():
            holidays[name][positions] = tallies
        return wider

    def after(
        self, calendar: Calendar, y: np.ndarray, present: np.ndarray, country: str | None
    ) -> "Attendance":
        """With further steps, which begin the calendar. present: [series or 1, time]."""
        slots, holidays, steps = self.slots.copy(), dict(self.holidays), np.arange(y.shape[1])
        gaps = _gaps_after(self.gaps, ~np.isnan(y))
        if not slots.shape[1]:
            return Attendance(slots, holidays, gaps)
        begun = np.logical_or.accumulate(present, 1) | (self.gaps[:, :1] >= 0)
        positions = slots_of(calendar, steps)
        order = positions.argsort()
        used, starts = np.unique(positions[order], return_index=True)
        for side, cells in enumerate((present, begun & ~present)):
            slots[:, used, side] += np.add.reduceat(cells[:, order], starts, 1, np.int32)
        if country is not None:
            names = holiday_names(calendar, len(steps), country)
            days = wall_clock(calendar.times(steps)) // DAY
            for day in np.unique(days[names != ""]):
                (own,) = (days == day).nonzero()
                opened, name = present[:, own].any(1), str(names[own[0]])
                # On a weekday that is closed anyway, a holiday says nothing.
                due = (begun[:, own] & (slots[:, positions[own], 0] > 0)).any(1)
                tally = np.stack(np.broadcast_arrays(opened, due & ~opened), 1).astype(np.int32)
                holidays[name] = holidays.get(name, 0) + tally
        return Attendance(slots, holidays, gaps)

    def closed_slots(self, calendar: Calendar, processes: ProcessGroup) -> np.ndarray:
        """[the whole table and then each series, slot]"""
        tallies, tries = _with_whole_table(self.slots, processes)
        closed = _never_there(tallies, calendar, tries)
        return closed | closed[:1]

    def closed_holidays(
        self, calendar: Calendar, names: Sequence[str], processes: ProcessGroup
    ) -> np.ndarray:
        """[the whole table and then each series, name]

        One that has not come yet is closed if all the others are; a day in lieu, if its holiday is.
        """
        by_name, tries = _with_whole_table(np.stack([*self.holidays.values()], 1), processes)
        opened, missed = by_name.transpose(2, 0, 1)
        there, absent = _days(_with_whole_table(self.slots, processes)[0], calendar)
        # The holidays' own absent rows say nothing of accidents.
        accidents = (absent - missed.sum(1, keepdims=True)).clip(min=0)
        share = (accidents + 0.5) / (there + accidents + 1)
        needed = (_EVIDENCE + np.log(tries)) / -np.log(share)
        needed[share > 1 - _USUALLY_THERE] = np.inf
        always = ~opened.any(1) & (missed.sum(1) > needed[:, 0].clip(min=1))
        sure = dict(zip(self.holidays, ((opened == 0) & (missed > needed)).T, strict=True))
        columns = [
            always | sure.get(name, sure.get(name.removesuffix(_IN_LIEU), False)) for name in names
        ]
        closed = np.array(columns).reshape(len(names), len(always)).T & np.not_equal(names, "")
        return closed | closed[:1]


def _with_whole_table(
    tallies: np.ndarray, processes: ProcessGroup
) -> tuple[np.ndarray, np.ndarray]:
    """With a first row for the whole table; and [row, 1] the tries that chance has for each.

    That row has the most rows and the most steps of any series.
    """
    rows, steps = np.max(processes.collect([tallies[..., 0].max(0), tallies.sum(2).max(0)]), 0)
    tries = np.append(1, np.full(len(tallies), 10 * sum(processes.collect(len(tallies)))))
    return np.concatenate([np.stack([rows, steps - rows], 1)[None], tallies]), tries[:, None]


def _days(tallies: np.ndarray, calendar: Calendar) -> np.ndarray:
    """[with a row or without, row, 1]: the steps at times that are open, in days."""
    is_open = tallies[..., :1] > 0
    weekdays = is_open.reshape(len(tallies), 7, -1).any(2).sum(1).clip(min=1)
    steps_per_day = is_open.sum((1, 2)).clip(min=1) / weekdays * _steps_in_slot(calendar)
    return ((tallies * is_open).sum(1).T / steps_per_day)[..., None]


def _steps_in_slot(calendar: Calendar) -> float:
    each = slots_per_day(calendar)
    return max(DAY // each / calendar.stride, 1) if calendar.unit == "microsecond" else 1


def _never_there(tallies: np.ndarray, calendar: Calendar, tries: np.ndarray) -> np.ndarray:
    """[row, slot]: by the slot alone, by its time on all days, or by its whole weekday."""
    by_day = tallies.reshape(len(tallies), 7, -1, 2) / _steps_in_slot(calendar)
    rows, absent = by_day.transpose(3, 0, 1, 2)
    there, missed = (np.sum(one, (1, 2), where=rows > 0, keepdims=True) for one in (rows, absent))
    share = (missed + 0.5) / (there + missed + 1)

    def never(rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
        needed = _EVIDENCE + np.log(tries[..., None] * rows[0].size)
        return (rows == 0) & (turns >= 2) & (-turns * np.log(share) > needed)

    closed = never(rows, absent) | never(rows.sum(1, keepdims=True), absent.sum(1, keepdims=True))
    closed |= never(rows.sum(2, keepdims=True), absent.max(2, keepdims=True))
    return (closed & (share < 1 - _USUALLY_THERE)).reshape(len(tallies), -1)


def _gaps_after(gaps: np.ndarray, counted: np.ndarray) -> np.ndarray:
    steps, (idle, longest) = np.arange(counted.shape[1], dtype=np.int32), gaps.T
    if not len(steps):
        return gaps
    never = np.iinfo(np.int32).min // 2
    before = np.where(idle >= 0, -1 - idle, never).astype(np.int32)[:, None]
    last = np.maximum.accumulate(np.where(counted, steps, before), 1)
    earlier = np.hstack([before, last[:, :-1]])
    closing = np.max(steps - earlier - 1, 1, where=counted & (earlier > never), initial=0)
    since = np.where(last[:, -1] > never, steps[-1] - last[:, -1], -1)
    return np.stack([since, np.maximum(longest, closing)], 1)
