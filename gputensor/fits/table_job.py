"""What the jobs on a table share: what they need of it, the device, the default seasons."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import logger
from gputensor.models.contract import Model, check_model
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.process_group import ALONE, ProcessGroup, current_process_group
from gputensor.models.inputs.checks import EachSeries
from gputensor.models.inputs.traits import traits_of
from gputensor.tables.calendar.calendars import HOUR, Calendar, ticks_of
from gputensor.tables.calendar.events import Event
from gputensor.tables.calendar.holidays import public_holidays
from gputensor.tables.calendar.periods import Periods
from gputensor.tables.calendar.weeks import with_week_label
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import ReadOptions
from gputensor.tables.panel.context import Context
from gputensor.tables.panel.grid import Grid, Wanted, read_grid
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import described

_OPTIONS_BY_SERIES = {"groups", "prior", "factor_samples"}


def _differs_by_series(settings: Any) -> bool:
    if dataclasses.is_dataclass(settings):
        fields = vars(settings)
        return fields.get("classes") is not None or any(map(_differs_by_series, fields.values()))
    if isinstance(settings, tuple):
        return isinstance(settings, EachSeries) or any(map(_differs_by_series, settings))
    return False


def wanted_by(models: Iterable[Model], context: Context, fit_options: Any) -> Wanted:
    """A model of the user's own is taken to accept any number, and to know the series' order."""
    checked = [check_model(model) for model in models]
    supports = {traits_of(model).support for model in checked}
    all_own = all(traits_of(model).is_own for model in checked)
    by_series = isinstance(fit_options, Mapping) and _OPTIONS_BY_SERIES & fit_options.keys()
    return Wanted(
        context=context,
        counts=bool(supports & {"count", "binary"}),
        forecasts=True,
        own_models=all_own,
        signed=supports <= {"real"},
        keep_order=bool(by_series) or not all_own or any(map(_differs_by_series, checked)),
    )


def _for_models(panel: Panel, wanted: Wanted) -> Calendar:
    """Its calendar, with how seasons and holidays are to read it."""
    calendar, context = panel.calendar, wanted.context
    if calendar.unit == "microsecond" and calendar.zone and HOUR % calendar.stride == 0:
        return replace(calendar, follows_wall_clock=wanted.own_models)
    if not context.has_events or calendar.unit != "day" or calendar.stride % 7:
        return calendar
    events = list(context.events)
    if context.holidays is not None:
        years = Periods(calendar, 0, panel.steps, "holidays").years
        found = public_holidays(context.holidays, years)
        events += [Event(name, day) for day, name in (found.proper | found.feasts).items()]
    own = np.nansum(panel.y, 0), (~np.isnan(panel.y)).sum(0)
    total, count = np.sum(panel.processes.collect(own), 0)
    means = total / np.where(count > 0, count, np.nan)
    label = panel.reading["week_label"]
    return with_week_label(calendar, label, panel.roles.time or "", means, events)


def _note_unusable_events(panel: Panel, context: Context) -> None:
    """A name that is misspelt would lose its effect. But what it names may be still to come."""
    if context.events:
        first, end = Periods(panel.calendar, 0, panel.steps, "events").starts[[0, -1]].tolist()
        past = {one.name for one in context.events if first <= one.day <= end}
        if unseen := sorted({one.name for one in context.events} - past):
            logger.warning(
                f"{len(unseen)} events have no date within {panel.source}, the first being "
                f"{unseen[0]!r}; they have no effect of their own"
            )
    if named := {one.series for one in context.events if one.series is not None}:
        known = set().union(*panel.processes.collect(named & {*panel.ids.cast(pl.String)}))
        if unknown := sorted(named - known):
            logger.warning(
                f"{len(unknown)} of the series that events name are not in {panel.source}, "
                f"the first being {unknown[0]!r}"
            )


def open_grid(frame: Any, reading: ReadOptions, wanted: Wanted) -> Grid:
    grid = read_grid(open_table(frame, reading, in_parts=wanted.processes.size > 1), wanted)
    calendar, steps = grid.panel.calendar, grid.panel.steps
    logger.info(
        "%s is read as %s: %s series over %s steps of %s, from %s to %s",
        *(grid.table.source, described(grid.table, grid.panel.roles)),
        *(f"{size:,}" for size in (sum(wanted.processes.collect(len(grid.panel.y))), steps)),
        *(calendar.frequency, calendar.time(0), calendar.time(steps - 1)),
    )
    if wanted.forecasts and wanted.earlier is None:
        grid = grid._replace(panel=replace(grid.panel, calendar=_for_models(grid.panel, wanted)))
        _note_unusable_events(grid.panel, wanted.context)
    return grid


def series_processes(model: Any, wanted: Wanted, series: int) -> ProcessGroup:
    """The processes among which to share out the series of a panel that each holds whole."""
    processes = current_process_group()
    can_share = traits_of(model).by_series and not wanted.keep_order and series >= processes.size
    return processes if can_share else ALONE


def own_part(panel: Panel, processes: ProcessGroup) -> Panel:
    if processes.size == 1:
        return panel
    return panel.take(np.arange(len(panel.y))[processes.share(len(panel.y))])


def _first_fraction(panel: Panel) -> str | None:
    for rows in row_chunks(*panel.y.shape):
        for row, step in np.argwhere(np.modf(panel.y[rows])[0] > 0)[:1].tolist():
            value, name = panel.y[rows][row, step], panel.ids[rows.start + row]
            return f"{value:.15g} for {name!r} at {panel.calendar.time(step)}"
    return None


def suit_to(model: Any, panel: Panel) -> Model:
    """The model, with the calendar's seasons if it has left them open; and likewise for amounts."""
    with_amounts = traits_of(check_model(model)).with_amounts
    if with_amounts and (found := [*filter(None, panel.processes.collect(_first_fraction(panel)))]):
        model = with_amounts()
        logger.warning(
            f"{panel.source} has values such as {found[0]} that are not whole, so "
            f"{type(model).__name__} forecasts them as amounts from zero up"
        )
    with_first_day = traits_of(model).with_first_day
    if with_first_day and panel.calendar.frequency == "1d":
        model = with_first_day(int(ticks_of(panel.calendar.start, "day")[0]))
    if with_default_seasons := traits_of(model).with_default_seasons:
        model = with_default_seasons(panel.calendar.seasons)
    drifts = not panel.calendar.follows_wall_clock and panel.calendar.clock_changes(panel.steps)
    if drifts and getattr(model, "seasons", None):
        logger.warning(
            f"daylight saving changes the clock within {panel.source}, but seasons count elapsed "
            "steps; to follow the wall clock, give the times without their zone"
        )
    return model
