"""What Auto knows of time: the periods of its seasons, and the spans that follow from them."""

from dataclasses import dataclass

YEAR_OF_DAYS = 365.25
# A routine of at most so many steps is a week of days.
LONGEST_WEEK = 8
_YEARS_ALONE = (4, 6, 12, 13)
_MIN_WINDOW, _MIN_LOOKBACK, _MAX_SPACING = 4096, 600, 16
_MEMORY = 14  # in horizons


@dataclass(frozen=True)
class Clock:
    periods: tuple[float, ...]  # the shortest first
    first_day: int | None  # of daily steps, counted from 1 January 1970
    has_holidays: bool = False

    @property
    def year(self) -> float | None:
        """The period that comes round seldom, and is less alike from turn to turn than a week."""
        if not self.periods:
            return None
        longest = self.periods[-1]
        alone = len(self.periods) == 1 and longest in _YEARS_ALONE
        uneven = longest > 12 and longest != round(longest) and len(self.periods) == 1
        return longest if alone or uneven or round(longest) in (52, 261, 365) else None

    @property
    def routines(self) -> tuple[float, ...]:
        """The other periods, such as a day and a week."""
        return self.periods[:-1] if self.year else self.periods

    @property
    def routine(self) -> int:
        """The longest of them that is whole, or 1."""
        return max((round(one) for one in self.routines if one == round(one)), default=1)

    @property
    def turn(self) -> int:
        """The steps after which a phase comes again: the routine, or else the year, or else 1."""
        return self.routine if self.routine > 1 else round(self.year or 1)

    @property
    def day(self) -> int:
        """Its steps, if they are shorter; or else 1."""
        shortest = round(self.routines[0]) if self.routines[1:] else 1
        return shortest if self.routine % shortest == 0 else 1

    @property
    def horizon(self) -> int:
        """The horizon over which forecasts are scored: 4 weeks, 2 days, 8 weeks or 12 months."""
        if self.routines:
            shortest = self.routines[0]
            quarter = round(shortest if shortest <= LONGEST_WEEK else shortest / 2)
            return 4 * max(2, min(quarter, 48))
        return 8 if self.year and 13 < self.year < 100 else 12

    @property
    def window(self) -> int:
        """The steps that a refit reads. With holidays, that is over a year of weeks."""
        weeks = 55 if self.has_holidays else 12
        return max(_MIN_WINDOW, round(weeks * max(self.routines, default=0)))

    @property
    def memory(self) -> int:
        """The steps that a bootstrap draws from."""
        return _MEMORY * self.horizon

    @property
    def lookback(self) -> int:
        """The steps before a refit that a forecast reads."""
        return min(self.window, max(_MIN_LOOKBACK, 16 * self.routine, self.memory))

    def last_refit(self, steps: int) -> int:
        """Refits fall on fixed steps, so that any series of updates ends as one fit would."""
        spacing = min(2 ** max(steps.bit_length() - 7, 0), _MAX_SPACING)
        return steps - steps % spacing
