"""The days that a calendar's steps cover, and the step that covers a day."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.calendars import ONE_DAY, ONE_MONTH, Calendar


@dataclass(frozen=True)
class Periods:
    """The steps from `first`, which may be negative, up to `stop`."""

    calendar: Calendar
    first: int
    stop: int
    purpose: str  # for a message

    def __post_init__(self) -> None:
        if self.calendar.unit == "step":
            raise InputError(f"{self.purpose} need dates, but the times are whole numbers")

    def __len__(self) -> int:
        return self.stop - self.first

    @cached_property
    def starts(self) -> np.ndarray:
        """[steps + 1]: the day on which each step begins, and the one after the last."""
        calendar = self.calendar
        days = calendar.times(np.arange(self.first, self.stop + 1)).dt.date().to_numpy()
        if calendar.day_of_month == 31:  # a month's end stands for the time up to it
            months = days.astype("datetime64[M]") - (calendar.stride - 1) * ONE_MONTH
            return months.astype("datetime64[D]")
        return days - (calendar.stride - 1) * ONE_DAY if calendar.named_by_last_day else days

    @property
    def days(self) -> np.ndarray:
        return self.starts[:-1]

    @property
    def are_long(self) -> bool:
        """Whether a step covers several days."""
        return self.calendar.unit == "month" or self.calendar.days_per_step > 1

    @property
    def years(self) -> range:
        """With one more on each side, whose holidays may reach into these."""
        first, last = (int(one) + 1970 for one in self.starts[[0, -1]].astype("M8[Y]").astype(int))
        return range(max(first - 1, 1), min(last + 2, date.max.year))

    def count(self, days: np.ndarray) -> np.ndarray:
        """[steps]: how many of the sorted days each step covers."""
        ends = self.starts[1:] if self.are_long else self.days + ONE_DAY
        return np.searchsorted(days, ends) - np.searchsorted(days, self.days)
