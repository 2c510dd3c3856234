"""A cycle that has an effect for each phase, and where a step lies in it."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

# The day of a leap year on which each month begins, and the next year.
MONTH_STARTS = (0, 31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335, 366)

# How phases are averaged: not at all (0), by a Gaussian of this width, or by calendar month.
Width = float | Literal["month"]
PhaseKind = Literal["steps", "day of month", "date", "nth weekday", "last weekday"]


@dataclass(frozen=True)
class Cycle:
    name: str
    period: float
    phases: int
    span: int  # the steps over which the level is averaged
    memory: float  # in turns
    phase_kind: PhaseKind = "steps"
    blur: Width = 0
    detail: int = 0  # if given, swings slower than so many steps are no evidence for it
    spiky: bool = False  # whether only a few phases have an effect
    sudden: bool = False  # whether it is judged by the very next turn, and not a horizon later
    optional: bool = False  # whether half of the filters go without it

    @property
    def is_uneven(self) -> bool:
        """Whether steps fall between its phases, as weeks do in a year."""
        return self.phase_kind == "steps" and self.period != self.phases

    @property
    def wanders(self) -> bool:
        """Whether the level moves enough within the span for neighbours' residuals to be alike."""
        return self.period >= 10 and self.span >= self.period / 2

    @property
    def block(self) -> int:
        """The steps in a row whose errors may be alike."""
        return max(8 if self.blur == "month" else round(2.5 * self.blur), 3 if self.wanders else 1)

    def _exact_phases(self, steps: Tensor, refit: int) -> Tensor:
        return (steps - refit).double() / self.period * self.phases

    def slips(self, steps: Tensor, refit: int) -> Tensor:
        exact = self._exact_phases(steps, refit)
        return exact - exact.round()

    def locate(self, steps: Tensor, refit: int, first_day: int | None) -> tuple[Tensor, Tensor]:
        """The turn and the phase of each step.

        A period that is not whole slips against the steps, least of all near the refit.
        """
        if self.phase_kind == "steps":
            nearest = self._exact_phases(steps, refit).round().long()
            return nearest // self.phases, nearest % self.phases
        days = steps + (first_day or 0)
        month, day = _month_and_day(days)
        left = _first_day_of(month + 1) - days - 1
        if self.phase_kind == "day of month":
            return month, day.masked_fill(left == 0, 30)
        if self.phase_kind == "date":
            return month // 12, days.new_tensor(MONTH_STARTS)[month % 12] + day
        week = day // 7 if self.phase_kind == "nth weekday" else left // 7
        return month // 12, (month % 12 * 5 + week) * 7 + days % 7


def _first_day_of(month: Tensor) -> Tensor:
    """Both count from January 1970. In years that begin in March, the leap day comes last."""
    from_march = month + 1970 * 12 - 2
    year, within = from_march // 12, from_march % 12
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * within + 2) // 5 - 719_468


def _month_and_day(days: Tensor) -> tuple[Tensor, Tensor]:
    month = (days.double() / 30.436875).round().long()
    month = month - (_first_day_of(month) > days).long()
    return month, days - _first_day_of(month)
