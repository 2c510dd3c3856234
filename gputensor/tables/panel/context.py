"""What a table's user knows beyond its counts: regressors, groups, events and closures."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from gputensor.forks import require_polars_threads
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.inputs.batch import Input
from gputensor.models.inputs.checks import listed
from gputensor.models.storage.schema import Schema
from gputensor.tables.calendar.events import Event, Schedule
from gputensor.tables.calendar.periods import Periods
from gputensor.tables.cells.table import Table
from gputensor.tables.options import ContextOptions, ReadOptions
from gputensor.tables.panel.future import with_future
from gputensor.tables.panel.own_events import read_holidays
from gputensor.tables.panel.panel import Panel
from gputensor.tables.panel.wall_clock import on_wall_clock
from gputensor.tables.roles.roles import with_composites

_WORDS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


@dataclass(frozen=True)
class Context:
    group: str | Sequence[str] = ()
    holidays: str | None = None  # a country
    unavailable: str | None = None
    closed: Any = ()
    events: Sequence[Event] = ()
    regressors: Sequence[str] = ()

    @classmethod
    def of(cls, options: ContextOptions, reading: ReadOptions) -> "Context":
        require_polars_threads()
        country, events = read_holidays(options["holidays"], reading["date_format"])
        names = [] if options["regressors"] is None else listed(options["regressors"])
        settled = {"holidays": country, "events": events, "regressors": list(map(str, names))}
        return cls(**{**options, **settled})  # type: ignore[arg-type]

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Context":
        events = map(_EVENT.decode_row, saved.get("events", ()))
        dated = tuple(one._replace(day=date.fromisoformat(str(one.day))) for one in events)
        return _CONTEXT.decode(_CONTEXT.only(saved | {"events": dated}))

    @property
    def group_columns(self) -> list[str]:
        return [] if self.group is None else list(map(str, listed(self.group)))

    @property
    def has_events(self) -> bool:
        return self.holidays is not None or bool(self.events)

    def as_json(self) -> dict[str, Any]:
        closed = [] if self.closed is None else _closed_days(self.closed).astype(str).tolist()
        rows = (_EVENT.encode(one) | {"day": str(one.day)} for one in self.events)
        events = [list(row.values()) for row in rows]
        plain = {"group": self.group_columns, "closed": closed, "events": events}
        return _CONTEXT.encode(self) | plain

    def extended(self, closed: Any, holidays: Any, date_format: str | None) -> "Context":
        """With the closed days and the events that a user adds to a fit's."""
        require_polars_threads()
        country, events = read_holidays(holidays, date_format)
        if country is not None and country.upper() != (self.holidays or "").upper():
            raise InputError(f"the fit was made without the holidays of {country}; fit again")
        for name in sorted({one.name for one in events} - {one.name for one in self.events})[:1]:
            if not self.events:
                raise InputError(f"the fit has no events of its own, and so no effect for {name!r}")
        days = [day for some in (self.closed, closed) if some is not None for day in listed(some)]
        return replace(self, closed=days, events=tuple(dict.fromkeys([*self.events, *events])))

    def schedule(self, panel: Panel, first: int, stop: int) -> Schedule:
        periods = Periods(panel.calendar, first, stop, "holidays")
        return Schedule(periods, self.holidays, self.events)


_CONTEXT = Schema(Context, "group holidays unavailable closed events", unsaved="regressors")
_EVENT = Schema(Event, "name day series before after")


def read_flags(table: Table, name: str) -> np.ndarray:
    column = table.column(name)
    if column.dtype == pl.String:
        digits = column.str.strip_chars().str.to_lowercase().replace(_WORDS)
        table = replace(table, frame=digits.to_frame())
    values = np.nan_to_num(table.numbers(name))
    for row in np.flatnonzero((values != 0) & (values != 1))[:1].tolist():
        raise table.fault(row, name, f"{values[row]:g} is neither 1 (unavailable) nor 0")
    return values == 1


def _closed_days(closed: Any) -> np.ndarray:
    days = pl.Series([str(day).strip() for day in listed(closed)], dtype=pl.String)
    dates = days.str.replace(r"[T ]\d\d:[\d:.+Z-]+$", "").str.to_date("%Y-%m-%d", strict=False)
    for position in dates.is_null().arg_true()[:1]:
        raise InputError(f"closed must be dates such as 2017-12-25, not {days[position]!r}")
    return dates.to_numpy()


def find_unavailable(panel: Panel, context: Context, steps: int) -> np.ndarray:
    """[series or 1, steps]: where nothing could be sold. The steps may run on past the counts."""
    flagged = panel.unavailable[:, :steps]
    marked = np.pad(flagged, [(0, 0), (0, steps - flagged.shape[1])])
    if context.closed is not None and len(closed := _closed_days(context.closed)):
        periods = Periods(panel.calendar, 0, steps, "closed days")
        if periods.are_long:
            step = panel.calendar.frequency
            raise InputError(f"closed days need steps of a day or less, not {step}")
        marked |= np.isin(periods.days, closed)
    return marked


def split_future(
    future: Table | None, panel: Panel, context: Context, horizon: int
) -> tuple[Table | None, np.ndarray]:
    """The future table for the regressors, if any is left; and the steps that it flags."""
    name = future and context.unavailable and future.find(str(context.unavailable))
    if future is None or not name:
        return future, np.zeros((1, horizon), bool)
    future = with_composites(future, panel.roles)[0]
    keys = [future.find(panel.roles.id, "unique_id"), future.find(panel.roles.time, "ds")]
    flags = pl.Series(name, read_flags(future, name))
    own = pl.DataFrame([*(future.frame[key] for key in keys if key), flags])
    blank = replace(panel.with_regressors({name: np.zeros((1, 0))}), categories={})
    flagged = with_future(blank, horizon, replace(future, frame=own)).batch.regressors[name] == 1
    rest = replace(future, frame=future.frame.drop(name))
    return rest if panel.regressor_columns else None, flagged[:, -horizon:]


def with_events(panel: Panel, context: Context, steps: int, inputs: Collection[Input]) -> Panel:
    """With those of so many steps. inputs: the model's, without which they are regressors."""
    if not context.has_events:
        return panel
    schedule = context.schedule(panel, 0, steps)
    if "events" in inputs:
        return replace(panel, batch=replace(panel.batch, events=schedule.events(panel.ids)))
    added = schedule.regressors(panel.ids)
    for name in added.keys() & panel.batch.regressors.keys():
        raise InputError(f"holidays add the regressor {name!r}; rename that column")
    return panel.with_regressors({**panel.batch.regressors, **added})


def as_known(panel: Panel, context: Context, first_new: int = 0) -> Panel:
    """As a model sees it: with its unavailable counts missing, and on the wall clock.

    first_new: the step from which the user has not been told of those counts.
    """
    marked = find_unavailable(panel, context, panel.steps)
    if marked.any():
        if hidden := (marked & ~np.isnan(panel.y))[:, first_new:].sum():
            logger.info("%s closed or unavailable counts are taken as missing", f"{hidden:,}")
        panel = panel.with_counts(np.where(marked, np.nan, panel.y))
    batch, flags = panel.batch.during(slice(panel.steps)), panel.unavailable[:, : panel.steps]
    return on_wall_clock(replace(panel, batch=batch, unavailable=flags), panel.steps)
