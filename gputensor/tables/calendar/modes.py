"""Read times as phases on the wall clock and the calendar."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import polars as pl
import torch

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.inputs.checks import listed, one_of
from gputensor.tables.calendar.calendars import MAX_STEPS, without_zone

# The years come from the data.
_LABELS = {
    "hour": range(24),
    "weekday": range(1, 8),
    "day": range(1, 32),
    "week": range(1, 54),
    "month": range(1, 13),
    "year": range(0),
}


def in_zone(times: pl.Series, zone: str | None) -> pl.Series:
    if times.dtype.is_integer():
        raise InputError("the times are whole numbers, which have no calendar; use gt.fold")
    if zone is None:
        if getattr(times.dtype, "time_zone", None) == "UTC":
            logger.warning("the clock is UTC; time_zone sets a local one")
        return times
    if not getattr(times.dtype, "time_zone", None):
        raise InputError("the times have no zone or offset, so they are local; leave time_zone out")
    try:
        return times.dt.convert_time_zone(zone)
    except (pl.exceptions.PolarsError, TypeError):
        raise InputError(f"unknown time_zone {zone!r}; write it like 'Europe/Paris'") from None


def whole_days(times: pl.Series, hourly: bool) -> pl.Series:
    """Every day, or every hour that the clock shows, from the first time's day to the last's."""
    ends = times.gather([times.arg_min() or 0, times.arg_max() or 0])
    first, last = ends.dt.date()
    if (last - first).days * (24 if hourly else 1) > MAX_STEPS:
        raise InputError(f"the times run from {first} to {last}, over {MAX_STEPS:,} steps")
    if not hourly or times.dtype == pl.Date:
        return pl.date_range(first, last, eager=True)
    # Counted in elapsed time, so that daylight saving skips and repeats the right hours.
    ticks, margin = ends.to_physical().to_numpy(), timedelta(days=2) // timedelta(microseconds=1)
    hour = timedelta(hours=1) // timedelta(microseconds=1)
    hours = pl.Series(np.arange(ticks[0] - margin, ticks[1] + margin, hour)).cast(times.dtype)
    return hours.filter(hours.dt.date().is_between(first, last))


class CalendarModes:
    """The modes that cover some steps. With weeks, the year is the ISO one that they belong to."""

    def __init__(self, steps: pl.Series, modes: Sequence[str]) -> None:
        self.modes = listed(modes)
        for mode in self.modes or [None]:
            one_of("each of modes", mode, _LABELS)
            if self.modes.count(mode) > 1:
                raise InputError(f"modes has {mode!r} twice")
        if "hour" in self.modes and steps.dtype == pl.Date:
            raise InputError("the times are dates, which have no hour")
        years = self._read(steps, "year")
        ranges = _LABELS | {"year": range(years.min(), years.max() + 1)}
        self.labels = {mode: list(ranges[mode]) for mode in self.modes}
        shape = tuple(map(len, self.labels.values()))
        self.cell_of_step = torch.from_numpy(np.ravel_multi_index(self.indices(steps), shape))
        self.absent = torch.ones(shape, dtype=torch.bool)
        self.absent.view(-1)[self.cell_of_step] = False

    def note_partial_cells(self, ends: pl.Series) -> None:
        """ends: the steps before the first, the first, the last, and the one after it."""
        before, first, last, after = zip(*self.indices(ends), strict=True)
        if before == first or last == after:
            logger.warning(
                "the record covers only part of its first or last cell, which will look low; "
                "cut it to whole ones"
            )

    def _read(self, times: pl.Series, mode: str) -> np.ndarray:
        field = "iso_year" if mode == "year" and "week" in self.modes else mode
        # With a zone, polars 1.31 takes the ISO year in UTC.
        return getattr(without_zone(times).dt, field)().cast(pl.Int64).to_numpy()

    def indices(self, times: pl.Series) -> list[np.ndarray]:
        return [self._read(times, mode) - self.labels[mode][0] for mode in self.modes]
