"""A fit's parts on its table's calendar."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from torch import Tensor

from gputensor.models.predictions.parts import Parts
from gputensor.tables.calendar.calendars import HOUR, Calendar
from gputensor.tables.panel.categories import Categories, indicator_names

_DAYS_PER_MONTH = 365.25 / 12
# By its length in days, a season's name and how its phases are labelled.
_SEASONS = {
    1: ("time_of_day", "%H:00"),
    7: ("weekday", "%A"),
    30.4: ("day_of_month", "day %-d"),
    365.25: ("time_of_year", "%B"),
}
EVENTS = "holidays"
_OWN_COLUMNS = {"unique_id", "ds", "y", "forecast", "fitted", "level", "trend", "unexplained"}


def as_numpy(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def days_per_step(calendar: Calendar) -> float | None:
    if calendar.unit == "step":
        return None
    scale = {"month": _DAYS_PER_MONTH, "business day": 7 / 5}.get(calendar.unit, 1)
    return calendar.days_per_step * scale


class Season(NamedTuple):
    name: str
    period: float
    pattern: str | None  # for the labels of its phases


@dataclass(frozen=True)
class Steps:
    """The calendar begins with the parts' first step."""

    parts: Parts
    ids: pl.Series
    calendar: Calendar
    categories: Categories
    forecast: np.ndarray  # [series, horizon]: means
    shut: np.ndarray  # likewise

    @property
    def past(self) -> int:
        return self.parts.y.shape[1]

    @cached_property
    def y(self) -> np.ndarray:
        return as_numpy(self.parts.y)

    @cached_property
    def times(self) -> pl.Series:
        return self.calendar.times(np.arange(self.parts.level.shape[1]))

    @cached_property
    def seasons(self) -> list[Season]:
        days, found = days_per_step(self.calendar), {}
        for period in sorted(self.parts.seasons):
            season = Season(f"season_{period:g}", period, None)
            for length, (name, pattern) in _SEASONS.items():
                if days and abs(period * days / length - 1) < 0.01 and name not in found:
                    season = Season(name, period, pattern)
            found[season.name] = season
        return list(found.values())

    @cached_property
    def regressors(self) -> dict[str, list[str]]:
        """By its column of the parts, the model's regressors that make each up."""
        known = self.categories
        made = {indicator: name for name in known for indicator in indicator_names(name, known)}
        taken = _OWN_COLUMNS | {EVENTS, *(season.name for season in self.seasons)}
        columns: dict[str, list[str]] = {}
        for own in self.parts.regressors:
            name = made.get(own, own)
            columns.setdefault(f"regressor_{name}" if name in taken else name, []).append(own)
        return columns

    @cached_property
    def factors(self) -> dict[str, np.ndarray]:
        """[series, time]. A closed step's `open` is 0."""
        parts = self.parts
        found = {"trend": as_numpy(parts.trend)}
        found |= {one.name: as_numpy(parts.seasons[one.period]) for one in self.seasons}
        if parts.events is not None:
            found[EVENTS] = as_numpy(parts.events.factors)
        for name, own in self.regressors.items():
            found[name] = np.prod([as_numpy(parts.regressors[one]) for one in own], 0)
        if self.shut.any():
            found["is_open"] = np.pad(1.0 - self.shut, [(0, 0), (self.past, 0)], constant_values=1)
        return found

    @cached_property
    def level(self) -> np.ndarray:
        return as_numpy(self.parts.level)

    @cached_property
    def fitted(self) -> np.ndarray:
        fitted = self.level
        for factor in self.factors.values():
            fitted = fitted * factor
        return fitted

    @cached_property
    def unexplained(self) -> np.ndarray:
        """Of the counts, and then of the forecast's means."""
        return np.hstack([self.y, self.forecast]) - self.fitted

    def table(self) -> pl.DataFrame:
        rows, steps = np.indices(self.level.shape).reshape(2, -1)
        horizon = self.forecast.shape[1]
        columns = {"y": np.pad(self.y, [(0, 0), (0, horizon)], constant_values=np.nan)}
        if horizon:
            before = [(0, 0), (self.past, 0)]
            columns["forecast"] = np.pad(self.forecast, before, constant_values=np.nan)
        columns |= {"fitted": self.fitted, "level": self.level, **self.factors}
        columns["unexplained"] = self.unexplained
        values = {name: pl.Series(one.ravel(), nan_to_null=True) for name, one in columns.items()}
        keys = {"unique_id": self.ids.gather(rows), "ds": self.times.gather(steps)}
        # A time exists if no clock skips it.
        exists = self.calendar.steps(self.times) == np.arange(len(self.times))
        return pl.DataFrame(keys | values).filter(exists[steps] | (self.calendar.stride > HOUR))
