"""When the series have rows: the times and holidays that never do, and the series that ended.

All of it is held as tallies, which an update adds to.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gputensor.models.running.team import Team
from gputensor.tables.calendar.calendars import DAY, Calendar, wall_clock
from gputensor.tables.calendar.holidays import public_holidays
from gputensor.tables.calendar.periods import Periods

# Finer steps are tallied by the quarter of an hour.
_FINEST_SLOT = DAY // 96
# −ln of the chance that rows are absent by accident, beyond ln of the number of tries.
_EVIDENCE = 4.0
# Where rows are rarer than this, an absent one is ordinary.
_USUALLY_THERE = 0.8


def slots_per_day(calendar: Calendar) -> int:
    """0 if the steps have no place in a week."""
    if calendar.unit in ("day", "business day"):
        return int(calendar.stride == 1)
    if calendar.unit != "microsecond" or DAY % calendar.stride:
        return 0
    return min(DAY // calendar.stride, DAY // _FINEST_SLOT)


def slots_of(calendar: Calendar, steps: np.ndarray) -> np.ndarray:
    """Each step's place in the week, from Monday."""
    clock, each = wall_clock(calendar.times(steps)), slots_per_day(calendar)
    return (clock // DAY + 3) % 7 * each + clock % DAY * each // DAY


def holiday_names(calendar: Calendar, steps: int, country: str) -> np.ndarray:
    """[steps]: empty on other days."""
    periods = Periods(calendar, 0, steps, "holidays")
    found = public_holidays(country, periods.years)
    names = found.proper | {day: f"{name} (in lieu)" for day, name in found.in_lieu.items()}
    days, index = np.unique(periods.days, return_inverse=True)
    return np.array([names.get(day, "") for day in days.tolist()])[index]


class Attendance(NamedTuple):
    # [series, slot of the week, 2]: the steps with a row, and those without, since a series' first.
    slots: np.ndarray
    holidays: Mapping[str, tuple[int, int]]  # by name, the days with any row and those without
    gaps: np.ndarray  # [series, 2]: the steps since the last count, or −1; and the longest before

    @classmethod
    def blank(cls, series: int, slots: int = 0) -> "Attendance":
        return cls(np.zeros((series, slots, 2), np.int32), {}, np.tile([-1, 0], (series, 1)))

    def take(self, rows: np.ndarray) -> "Attendance":
        return self._replace(slots=self.slots[rows], gaps=self.gaps[rows])

    def widened(self, series: int, places: np.ndarray) -> "Attendance":
        wider = self.blank(series, self.slots.shape[1])._replace(holidays=self.holidays)
        wider.slots[places], wider.gaps[places] = self.slots, self.gaps
        return wider

    def after(
        self,
        calendar: Calendar,
        y: np.ndarray,
        present: np.ndarray,
        country: str | None,
        team: Team,
    ) -> "Attendance":
        """With further steps, which begin the calendar. present: [series or 1, time]."""
        slots, holidays = self.slots.copy(), dict(self.holidays)
        if slots.shape[1]:
            steps = np.arange(y.shape[1])
            begun = np.logical_or.accumulate(present, 1) | (self.gaps[:, :1] >= 0)
            places = slots_of(calendar, steps)
            order, (used, starts) = places.argsort(), np.unique(np.sort(places), return_index=True)
            for side, cells in enumerate((present, begun & ~present)):
                slots[:, used, side] += np.add.reduceat(cells[:, order], starts, 1, np.int32)
            if country is not None:
                anyone = np.any(team.collect(present.any(0)), 0)
                names, days = (
                    holiday_names(calendar, len(steps), country),
                    wall_clock(calendar.times(steps)) // DAY,
                )
                usually_open = ~self._replace(slots=slots).closed_for_all(calendar, team)[places]
                for day in np.unique(days[(names != "") & usually_open]):
                    name, opened = str(names[days == day][0]), bool(anyone[days == day].any())
                    with_rows, without = holidays.get(name, (0, 0))
                    holidays[name] = with_rows + opened, without + (not opened)
        return Attendance(slots, holidays, _gaps_after(self.gaps, ~np.isnan(y)))

    def _of_all(self, team: Team) -> np.ndarray:
        """[1, slot, 2]: as if of one series, with the most rows and the most steps of any."""
        rows, steps = np.max(team.collect([self.slots[..., 0].max(0), self.slots.sum(2).max(0)]), 0)
        return np.stack([rows, steps - rows], 1)[None]

    def closed_for_all(self, calendar: Calendar, team: Team) -> np.ndarray:
        """[slot]"""
        return _never_there(self._of_all(team), calendar, 1)[0]

    def closed_slots(self, calendar: Calendar, team: Team) -> np.ndarray:
        """[series, slot]"""
        series = sum(team.collect(len(self.slots)))
        return _never_there(self.slots, calendar, 10 * series) | self.closed_for_all(calendar, team)

    def closed_holidays(self, names: np.ndarray, team: Team) -> np.ndarray:
        """Whether each is. One that has not come yet is closed if all the others are."""
        tallies = self._of_all(team)[0]
        rows, absent = tallies[tallies[:, 0] > 0].sum(0)
        share = (max(absent, 0) + 0.5) / (rows + absent + 1)
        closed = {name for name, (with_rows, _) in self.holidays.items() if not with_rows}
        missed = sum(self.holidays[name][1] for name in closed)
        # Their own absent rows are among those of the week, and say nothing of accidents.
        each = max(len(tallies[tallies[:, 0] > 0]) / 7, 1)
        share = max(share - missed * each / (rows + absent + 1), 0.5 / (rows / each + 1))
        all_closed = len(closed) == len(self.holidays) and missed > 1
        if all_closed and -missed * np.log(share) > _EVIDENCE and share < 1 - _USUALLY_THERE:
            return names != ""
        sure = {name for name in closed if -self.holidays[name][1] * np.log(share) > _EVIDENCE}
        sure |= {f"{name} (in lieu)" for name in sure} - self.holidays.keys()
        return np.isin(names, [*sure])


def _never_there(tallies: np.ndarray, calendar: Calendar, tries: int) -> np.ndarray:
    """[row, slot]: by the slot alone, by its time on all days, or by its whole weekday."""
    each = slots_per_day(calendar)
    steps_in_slot = max(DAY // each / calendar.stride, 1) if calendar.unit == "microsecond" else 1
    rows, absent = tallies.reshape(len(tallies), 7, each, 2).transpose(3, 0, 1, 2) / steps_in_slot
    there, missed = (np.sum(one, (1, 2), where=rows > 0, keepdims=True) for one in (rows, absent))
    share = (missed + 0.5) / (there + missed + 1)

    def never(rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
        needed = _EVIDENCE + np.log(tries * rows[0].size)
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
    return np.stack(
        [np.where(last[:, -1] > never, steps[-1] - last[:, -1], -1), np.maximum(longest, closing)],
        1,
    )
