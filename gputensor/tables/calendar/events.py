"""Holidays and a user's own events, as the inputs that a model takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.models.inputs import batch
from gputensor.models.inputs.batch import DAYS_IN_LIEU, HOLIDAYS, MAX_OFFSET, EventLabel, Events
from gputensor.tables.calendar.calendars import EPOCH, ONE_DAY
from gputensor.tables.calendar.holidays import public_holidays
from gputensor.tables.calendar.periods import Periods

# A holiday has effects on so many days on each side; or business days; or longer steps.
_AROUND_DAYS, _AROUND_BUSINESS_DAYS, _AROUND_STEPS = 4, 2, 1
# For a model with plain regressors: people shop ahead of a holiday, on about so many days.
_EVE_DAYS = 2
# In an event of more days than this, all have one effect.
_SHORT_DAYS = 15
# The years over which a holiday's usual month is found.
_USUAL_YEARS = range(2000, 2038)
IN_LIEU = "a day off in lieu"


class Event(NamedTuple):
    name: str
    day: date
    series: str | None = None  # None: all
    before: int = 0  # days
    after: int = 0


class Mark(NamedTuple):
    """What an event makes of one day, or of one longer step."""

    layer: str
    name: str
    offset: int
    position: int
    series: str | None = None

    @property
    def label(self) -> EventLabel:
        return EventLabel(self.layer, self.name, self.offset)


def _as_days(days: Sequence[date]) -> np.ndarray:
    return np.array(days, "datetime64[D]")


@dataclass(frozen=True)
class Schedule:
    """The events of some steps. Its positions count days, business days, or the longer steps."""

    periods: Periods
    country: str | None
    own: Sequence[Event]

    def _positions(self, days: np.ndarray) -> np.ndarray:
        if self.periods.are_long:
            starts = self.periods.starts
            before = (days - starts[0]) // (starts[1] - starts[0])
            after = (days - starts[-1]) // (starts[-1] - starts[-2])
            beyond = before.clip(max=0) + after.clip(0)
            return (np.searchsorted(starts, days, "right") - 1).clip(0) + beyond
        if self.periods.calendar.unit == "business day":
            return np.busday_count(EPOCH, np.busday_offset(days, 0, "forward"))
        return days.astype(np.int64)

    def _moved_feasts(self, country: str) -> Iterator[Mark]:
        """In steps of months, the season has all holidays but those outside their usual step."""
        every = public_holidays(country, _USUAL_YEARS)
        rows = [(name, day.month) for day, name in (every.proper | every.feasts).items()]
        months = pl.DataFrame(rows, ["name", "month"], orient="row")
        usual = dict(months.group_by("name").agg(pl.col("month").mode().min()).rows())
        found = public_holidays(country, self.periods.years)
        for day, name in (found.proper | found.feasts).items():
            expected = date(day.year, usual.get(name, day.month), 15)
            position, left = self._positions(_as_days([day.replace(day=15), expected]))
            if position != left:
                yield Mark(HOLIDAYS, name, 0, position)
                yield Mark(HOLIDAYS, name, 1 if left > position else -1, left)

    def _holiday_marks(self, country: str) -> Iterator[Mark]:
        found, unit = public_holidays(country, self.periods.years), self.periods.calendar.unit
        named, around = found.proper | found.feasts, _AROUND_DAYS
        if unit == "month":
            yield from self._moved_feasts(country)
            return
        if self.periods.are_long:
            around = _AROUND_STEPS
        elif unit == "business day":
            named = {day: name for day, name in found.days_off.items() if day.weekday() < 5}
            around = _AROUND_BUSINESS_DAYS
        else:
            for position in self._positions(_as_days([*found.in_lieu])):
                yield Mark(DAYS_IN_LIEU, IN_LIEU, 0, position)
        for name, position in zip(named.values(), self._positions(_as_days([*named])), strict=True):
            for offset in range(-around, around + 1):
                yield Mark(HOLIDAYS, name, offset, position + offset)

    def _covered(self, event: Event) -> np.ndarray:
        days = np.datetime64(event.day) + np.arange(-event.before, event.after + 1) * ONE_DAY
        business = self.periods.calendar.unit == "business day"
        return np.unique(self._positions(days[np.is_busday(days)] if business else days))

    def _own_marks(self) -> Iterator[Mark]:
        is_long: dict[str, bool] = {}
        for event in self.own:
            long = is_long.setdefault(event.name, event.before + event.after >= _SHORT_DAYS)
            layer = batch.LONG_EVENTS if long else batch.SHORT_EVENTS
            (middle,) = self._positions(_as_days([event.day]))
            for position in self._covered(event):
                offset = 0 if long else int(np.clip(position - middle, -MAX_OFFSET, MAX_OFFSET))
                yield Mark(layer, event.name, offset, position, event.series)

    def marks(self) -> list[Mark]:
        """Where two fall on one step of a layer, the first counts: that nearest to its event."""
        every = [*(self._holiday_marks(self.country) if self.country else ()), *self._own_marks()]
        return sorted(every, key=lambda one: (abs(one.offset), one.offset, one.series is None))

    def _columns(self, cells: Sequence[tuple[int, str | None, int]], ids: pl.Series) -> np.ndarray:
        """[series or 1, steps], from positions, series and values. The first of a cell counts."""
        positions = self._positions(self.periods.days)
        rows: dict[str | None, int | slice] = {None: slice(None)}
        if any(series is not None for _, series, _ in cells):
            rows |= {name: row for row, name in enumerate(ids.cast(pl.String))}
        table = np.zeros((max(len(rows) - 1, 1), positions[-1] - positions[0] + 1))
        for position, series, value in reversed(cells):
            if positions[0] <= position <= positions[-1] and series in rows:
                table[rows[series], position - positions[0]] = value
        return table[:, positions - positions[0]]

    def events(self, ids: pl.Series) -> Events:
        """For a model that gives each its own effect."""
        cells: dict[str, list[tuple[int, str | None, int]]] = {}
        if self.country:
            cells = {HOLIDAYS: [], DAYS_IN_LIEU: []}
        numbers: dict[EventLabel, int] = {}
        for mark in self.marks():
            number = numbers.setdefault(mark.label, len(numbers) + 1)
            cells.setdefault(mark.layer, []).append((mark.position, mark.series, number))
        layers = {name: self._columns(cells[name], ids) for name in batch.LAYERS if name in cells}
        return Events(list(numbers), {name: one.astype(np.int64) for name, one in layers.items()})

    def regressors(self, ids: pl.Series) -> dict[str, np.ndarray]:
        """For other models: one for all holidays, one for their eves, and one for each own name."""
        found: dict[str, np.ndarray] = {}
        if self.country:
            days = _as_days([*public_holidays(self.country, self.periods.years).days_off])
            found["holiday"] = self.periods.count(days)[None].astype(float)
            if not self.periods.are_long:
                eves = (days[:, None] - np.arange(1, _EVE_DAYS + 1) * ONE_DAY).ravel()
                found["holiday_eve"] = np.isin(self.periods.days, eves) * (1 - found["holiday"])
        cells: dict[str, list[tuple[int, str | None, int]]] = {one.name: [] for one in self.own}
        for mark in self._own_marks():
            cells[mark.name].append((mark.position, mark.series, 1))
        return found | {f"event={name}": self._columns(own, ids) for name, own in cells.items()}
