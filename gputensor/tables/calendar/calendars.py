"""A regular grid of times: the time of each step, and the step of each time."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError

Unit = Literal["step", "microsecond", "day", "business day", "month"]

MAX_STEPS = 10_000_000
EPOCH = np.datetime64("1970-01-01")
# NumPy 2.5 deprecates adding a plain number to a date.
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
DAY = 86_400_000_000
HOUR = DAY // 24
UNITS: dict[str, tuple[Unit, int]] = {
    "": ("step", 1),
    "s": ("microsecond", DAY // 86_400),
    "min": ("microsecond", DAY // 1_440),
    "h": ("microsecond", HOUR),
    "d": ("day", 1),
    "w": ("day", 7),
    "b": ("business day", 1),
    "mo": ("month", 1),
    "q": ("month", 3),
    "y": ("month", 12),
}
# The cycles that a unit has, in that unit.
_CYCLES: dict[Unit, tuple[float, ...]] = {
    "step": (),
    "microsecond": (DAY, 7 * DAY),
    "day": (7, 365.25),
    "business day": (5,),
    "month": (12,),
}


class OffGrid(Exception):
    """A time that does not fit the calendar; the caller knows its row."""

    def __init__(self, time: object, problem: str) -> None:
        self.time, self.problem = time, problem


@dataclass(frozen=True)
class Calendar:
    """Step i lies `stride` · i units after `start`."""

    start: pl.Series  # one value, which carries the type and the time zone
    unit: Unit
    stride: int
    day_of_month: int = 0  # for months; 31 is the last day
    named_by_last_day: bool = False  # for weeks
    on_wall_clock: bool = False  # for steps under a day: whether they count local time
    delay: int = 0  # if they do: by how much the start is late, as the clocks skip its own time
    follows_wall_clock: bool = False  # or else: whether a model sees them as if they did

    @property
    def frequency(self) -> str:
        """As the `freq` option writes it."""
        for suffix, (unit, size) in reversed(UNITS.items()):
            if unit == self.unit and self.stride % size == 0:
                return f"{self.stride // size}{suffix}"
        return f"{self.stride / 1e6:g}s"

    @property
    def seasons(self) -> tuple[float, ...]:
        """The default seasons: day and week below a day, the week for days, or else the year."""
        periods = [cycle / self.stride for cycle in _CYCLES[self.unit] if cycle >= 2 * self.stride]
        return tuple(periods if self.unit == "microsecond" else periods[:1])

    @property
    def days_per_step(self) -> float:
        """Of any unit but months and whole numbers."""
        return self.stride / DAY if self.unit == "microsecond" else self.stride

    @property
    def zone(self) -> str | None:
        return getattr(self.start.dtype, "time_zone", None)

    def _ticks(self, times: pl.Series) -> np.ndarray:
        return wall_clock(times) if self.on_wall_clock else ticks_of(times, self.unit)

    @property
    def _first_tick(self) -> int:
        return self._ticks(self.start)[0] - self.delay

    def _in_zone(self, local: pl.Series) -> pl.Series:
        first, later = (
            times.dt.replace_time_zone(self.zone, ambiguous="earliest", non_existent="null")
            for times in (local, local.dt.offset_by("1h"))
        )
        return first.fill_null(later)  # an hour that daylight saving skips

    def times(self, steps: np.ndarray) -> pl.Series:
        ticks = self._first_tick + steps.astype(np.int64) * self.stride
        if self.on_wall_clock:
            return self._in_zone(pl.Series(ticks).cast(pl.Datetime("us")))
        if self.unit in ("step", "microsecond"):
            return pl.Series(ticks).cast(self.start.dtype)
        if self.unit == "month":
            months = ticks.astype("datetime64[M]")
            last_days = (months + ONE_MONTH).astype("datetime64[D]") - ONE_DAY
            days = np.minimum(months + (self.day_of_month - 1) * ONE_DAY, last_days)
        elif self.unit == "business day":
            days = np.busday_offset(EPOCH, ticks)
        else:
            days = ticks.astype("datetime64[D]")
        if self.start.dtype == pl.Date:
            return pl.Series(days)
        time_of_day = np.timedelta64(wall_clock(self.start)[0] % DAY, "us")
        return self._in_zone(pl.Series(days + time_of_day))

    def clock_changes(self, steps: int) -> bool:
        """Whether the first steps, if they count elapsed time, drift against the wall clock."""
        if self.unit != "microsecond" or not self.zone or self.on_wall_clock:
            return False
        return bool((np.diff(wall_clock(self.times(np.arange(steps)))) != self.stride).any())

    def time(self, step: int) -> object:
        return self.times(np.array([step]))[0]

    def check_reach(self, steps: int) -> None:
        """Refuse a calendar whose times Python could not hold."""
        per_year = {"microsecond": 365 * DAY, "day": 365, "business day": 260, "month": 12}
        if self.unit == "step":
            return
        if self.start[0].year + steps * self.stride / per_year[self.unit] > 9990:
            span = f"{steps:,} steps of {self.frequency}"
            raise InputError(f"{span} run past the year 9990; shorten the horizon")

    def from_step(self, step: int) -> "Calendar":
        start = self.times(np.array([step]))
        late = self._ticks(start)[0] - self._first_tick - step * self.stride
        return replace(self, start=start, delay=int(late) if self.on_wall_clock else 0)

    def steps(self, times: pl.Series) -> np.ndarray:
        """The step of each time; for one off the grid, that of a neighbour."""
        return (self._ticks(times) - self._first_tick) // self.stride


def without_zone(times: pl.Series) -> pl.Series:
    """As the local clock shows them."""
    return times.dt.replace_time_zone(None) if getattr(times.dtype, "time_zone", None) else times


def wall_clock(times: pl.Series) -> np.ndarray:
    """Microseconds on the local wall clock."""
    local = times.cast(pl.Datetime("us")) if times.dtype == pl.Date else without_zone(times)
    return local.to_physical().to_numpy()


def ticks_of(times: pl.Series, unit: Unit) -> np.ndarray:
    if unit in ("step", "microsecond"):
        return times.to_physical().to_numpy()
    days = (wall_clock(times) // DAY).astype("datetime64[D]")
    if unit == "business day":
        return np.busday_count(EPOCH, days)
    return (days.astype("datetime64[M]") if unit == "month" else days).astype(np.int64)
