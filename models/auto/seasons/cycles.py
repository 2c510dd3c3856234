"""The cycles of a clock."""

from gputensor.kernels.auto.cycle.kinds import Band, Cycle, PhaseKind
from gputensor.models.auto.clock import LONGEST_WEEK, YEAR_OF_DAYS, Clock

# In turns. A cycle's recent form is a second cycle, which learns what the first has left.
_YEAR_MEMORY, _RECENT_YEAR_MEMORY = 6.0, 1.5
_SHORT_MEMORIES, _LONG_MEMORIES = (40.0, 5.0), (16.0, 3.0)
_WEEK_MEMORIES = 100.0, 2.5


def _calendar_year() -> list[Cycle]:
    bands = Band(10), Band(2.5, 10, 57), Band("month", 2.5, 29), Band(0, 2.5, 15)
    feasts: dict[PhaseKind, int] = {"date": 366, "nth weekday": 420, "last weekday": 420}
    return [
        Cycle("year", 365, 366, 365, _YEAR_MEMORY, "date", bands, optional=True),
        *(
            Cycle(name, 365, phases, 15, 2 * _YEAR_MEMORY, name, spiky=True, optional=True)
            for name, phases in feasts.items()
        ),
    ]


def _year(period: float) -> list[Cycle]:
    phases = round(period)
    if period > 13:
        bands = Band(period / 26), Band(0, period / 26, phases // 4)
        return [Cycle("year", period, phases, phases, _YEAR_MEMORY, bands=bands, optional=True)]
    return [
        Cycle(name, period, phases, phases, memory, optional=True)
        for name, memory in (("year", _YEAR_MEMORY), ("recent year", _RECENT_YEAR_MEMORY))
    ]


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
        lately = Cycle(
            f"recent {name}",
            period,
            size,
            size,
            fast,
            sudden=period <= LONGEST_WEEK,
            optional=not yearly,
        )
        # A sudden change comes after the feasts, or one of them would pass for it.
        (changes if lately.sudden else recent).append(lately)
    if found:
        usual.append(Cycle(f"period {found}", found, found, found, _LONG_MEMORIES[0]))
    if dated and steps >= 90:
        recent.append(Cycle("month", 30.4, 31, 29, 36.0, "day of month", optional=not yearly))
    return usual + recent + yearly + changes
