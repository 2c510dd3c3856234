"""The cycles of a clock."""

from dataclasses import replace

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.models.auto.clock import LONGEST_WEEK, YEAR_OF_DAYS, Clock

# In turns. A cycle's recent form is a second cycle, which learns what the first has left.
_YEAR_MEMORY, _RECENT_YEAR_MEMORY = 6.0, 1.5
_SHORT_MEMORIES, _LONG_MEMORIES = (40.0, 5.0), (16.0, 3.0)
_WEEK_MEMORIES = 100.0, 2.5


def _calendar_year() -> list[Cycle]:
    year = Cycle("year", 365, 366, 365, _YEAR_MEMORY, "date", optional=True)
    feast = replace(year, span=15, memory=2 * _YEAR_MEMORY, spiky=True)
    return [
        replace(year, name="months", blur="month", detail=29),
        replace(year, blur=10),
        replace(year, name="weeks of the year", blur=2.5),
        replace(feast, name="date"),
        replace(feast, name="nth weekday", phases=420, phase_kind="nth weekday"),
        replace(feast, name="last weekday", phases=420, phase_kind="last weekday"),
    ]


def _year(period: float) -> list[Cycle]:
    phases = round(period)
    year = Cycle("year", period, phases, phases, _YEAR_MEMORY, optional=True)
    if period > 13:
        return [replace(year, blur=period / 26), replace(year, name="steps", detail=phases // 4)]
    return [year, replace(year, name="recent year", memory=_RECENT_YEAR_MEMORY)]


def cycles_of(clock: Clock, steps: int, found: int | None = None) -> list[Cycle]:
    """Those that have come round in so many steps, in the order in which they are learnt.

    found: a period that the clock does not have.
    """
    dated = clock.first_day is not None and clock.year == YEAR_OF_DAYS
    yearly: list[Cycle] = []
    if clock.year and steps > 1.08 * clock.year + 1:
        yearly = _calendar_year() if dated else _year(clock.year)
    usual, recent, changes = list[Cycle](), list[Cycle](), list[Cycle]()
    for period in (one for one in clock.routines if steps > one + 1):
        size, name = round(period), f"period {period:g}"
        if period <= LONGEST_WEEK:
            slow, fast = _WEEK_MEMORIES
        else:
            slow, fast = _SHORT_MEMORIES if period == clock.routines[0] else _LONG_MEMORIES
        usual.append(Cycle(name, period, size, size, slow))
        lately = replace(usual[-1], name=f"recent {name}", memory=fast, optional=not yearly)
        # A sudden change comes after the feasts, or one of them would pass for it.
        if period <= LONGEST_WEEK:
            changes.append(replace(lately, sudden=True))
        else:
            recent.append(lately)
    if found:
        # After the named ones, or it would take a part of a sharp year.
        changes.insert(0, Cycle(f"period {found}", found, found, found, _LONG_MEMORIES[0]))
    if dated and steps >= 90:
        recent.append(Cycle("month", 30.4, 31, 29, 36.0, "day of month", optional=not yearly))
    return usual + recent + yearly + changes
