"""Put a table's rows, or the columns of a transposed one, on a calendar."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar import frequencies
from gputensor.tables.calendar.calendars import Calendar, OffGrid
from gputensor.tables.calendar.partial import Coverage, Edges, find_edges, ticks
from gputensor.tables.cells.table import Table, positions, zone_of
from gputensor.tables.cells.times import in_time_zone, read_distinct_times
from gputensor.tables.options import spelled
from gputensor.tables.roles.roles import Roles, Share
from gputensor.tables.roles.time_axis import layout_hint


class Aligned(NamedTuple):
    calendar: Calendar
    span: int  # the steps up to the last that has a row
    steps: np.ndarray  # of each row; in a transposed table, of each column
    date_format: str | None
    edges: Edges = Edges(False, False, Coverage())


class Earlier(NamedTuple):
    """What a table continues."""

    calendar: Calendar  # from the first new step
    roles: Roles | None  # None if the user names them anew
    any_gap: bool
    series: Collection[str]
    coverage: Coverage


def in_zone_of(table: Table, calendar: Calendar) -> Table:
    """A second table is on the first one's clock, unless the user names another."""
    zone = table.reading["time_zone"] or calendar.zone
    return replace(table, reading=table.reading | {"time_zone": zone})


def comparable(table: Table, name: str, times: pl.Series, like: pl.Series) -> pl.Series:
    """A second table's times, in the type of the first one's."""
    zone, own_zone = zone_of(like), zone_of(times)
    if zone and not own_zone and times.dtype.is_temporal():  # a lone time has lost its offset
        local = times.cast(pl.Datetime("us"))
        return local.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    if times.dtype.is_temporal() != like.dtype.is_temporal() or bool(zone) != bool(own_zone):
        problem = f"{times[0]} is not the same kind of time as the data's {like[0]}"
        raise table.fault(0, name, problem)
    return times.dt.convert_time_zone(zone) if zone else times.cast(like.dtype)


def _header_times(table: Table, roles: Roles) -> Table:
    """A table of one column, whose rows stand for the columns."""
    times = pl.Series(roles.counts) if table.matrix is None else table.matrix.times
    if times.dtype == pl.String and times.str.contains(r"^\D+\d+$").all():  # d_1, d_2, …
        prefixes = times.str.replace(r"\d+$", "")
        times = times.str.extract(r"(\d+)$") if prefixes.n_unique() == 1 else times
    source = f"the header of {table.source}, among its times"
    frame, rows = times.rename("time").to_frame(), np.arange(len(times)) + 1
    return Table(frame, source, rows, ("time",), reading=table.reading)


def _refuse_remainder(
    table: Table, times: pl.Series, steps: np.ndarray, earlier: Earlier | None
) -> None:
    """The rows of a period that the fit left out are gone, so its rest would pass for the whole."""
    if earlier is None or earlier.coverage.left_out_to is None or steps.min() != 0:
        return
    if ticks(times).min() > earlier.coverage.left_out_to:
        raise InputError(
            f"{table.source} has only the rest of the period from {earlier.calendar.time(0)}, "
            "which the fit left out as partial; give all the rows of that period"
        )


def _on_calendar(
    every: Table, name: str, roles: Roles, earlier: Earlier | None
) -> tuple[Aligned, np.ndarray]:
    """Of the distinct times; and the step of each one's second coming, if the clocks went back."""
    reading, hint = every.reading, layout_hint() if roles.layout == "wide" else ""
    every = in_zone_of(every, earlier.calendar) if earlier else every
    try:
        given, date_format = read_distinct_times(every, name)
    except InputError as error:
        raise InputError(str(error) if "set " in str(error) else f"{error}{hint}") from None
    fit_had_offsets = every.reading["time_zone"] == "UTC" and not reading["time_zone"]
    if fit_had_offsets and given.dtype.is_temporal() and not zone_of(given):
        problem = f"{given[0]} has no offset, as the fit's times had; set {spelled('time_zone')}"
        raise every.fault(0, name, problem)
    times, again = (in_time_zone(every, name, given, which) for which in ("earliest", "latest"))
    exact = times
    if roles.layout == "events":
        times = again = frequencies.step_starts(times, reading["freq"] or 1)
    try:
        if earlier is None:
            calendar = frequencies.infer_calendar(times.unique().sort(), reading["freq"])
            if roles.layout == "events":
                frequencies.refuse_stray_event(calendar, times.unique().sort())
        else:
            calendar, start = earlier.calendar, earlier.calendar.start
            if start.dtype == pl.Date and times.dtype == pl.Datetime:
                for row in (times != times.dt.truncate("1d")).arg_true()[:1]:
                    raise OffGrid(times[row], f"does not fit the frequency {calendar.frequency}")
            times, again = (comparable(every, name, some, start) for some in (times, again))
            frequencies.check_steps(calendar, times.unique().sort(), earlier.any_gap)
    except OffGrid as fault:
        row = (times == fault.time).arg_true()[0]
        raise every.fault(row, name, f"{fault.time} {fault.problem}") from None
    steps, second = calendar.steps(times), calendar.steps(again)
    aligned = Aligned(calendar, int(second.max()) + 1, steps, date_format)
    if roles.layout == "events" and reading["partial"] != "keep":
        _refuse_remainder(every, exact, steps, earlier)
        edges = find_edges(calendar, exact, steps, earlier and earlier.coverage)
        aligned = aligned._replace(edges=edges)
    return aligned, second


def _refuse_interleaving(share: Share, calendar: Calendar, steps: np.ndarray) -> None:
    """Weekly series on different weekdays would pass, together, for daily ones."""
    _, table, _, owners, processes = share
    any_own_step = np.zeros(owners.max() + 1, steps.dtype)
    any_own_step[owners] = steps
    stride = np.gcd.reduce(processes.collect(np.gcd.reduce(steps - any_own_step[owners])))
    if stride > 1:
        raise InputError(
            f"{table.source}: each series has a row every {stride} steps of {calendar.frequency}, "
            f"but not on the same ones; align their times, or set {spelled('freq')}"
        )


def align(share: Share, earlier: Earlier | None) -> Aligned:
    whole, own, roles, owners, _ = share
    if roles.layout == "column":
        steps = own.row_numbers - own.row_numbers[0]  # a blank line is a step
        if earlier is None and own.reading["freq"] not in (None, 1, "1"):
            raise own.error(f"is one column of counts, and has no times for {spelled('freq')}")
        calendar = earlier.calendar if earlier else Calendar(pl.Series([1]), "step", 1)
        return Aligned(calendar, int(steps[-1]) + 1, steps, None)
    if roles.time is None:
        header = _header_times(whole, roles)
        calendar, _, steps, date_format, _ = _on_calendar(header, "time", roles, earlier)[0]
        for later in (~pl.Series(steps).is_first_distinct()).arg_true()[:1]:
            raise header.fault(later, "time", f"{calendar.time(steps[later])} comes twice")
        return Aligned(calendar, int(steps.max()) + 1, steps, date_format)
    every = whole.distinct(roles.time)
    aligned, second = _on_calendar(every, roles.time, roles, earlier)
    calendar, first = aligned.calendar, aligned.steps
    index = positions(own.frame[roles.time], every.frame[roles.time])
    steps = first[index]
    if (first != second).any():
        repeated = ~pl.Series(owners * len(first) + index).is_first_distinct().to_numpy()
        steps = np.where(repeated, second[index], steps)
    if roles.layout == "long" and own.reading["freq"] is None and earlier is None:
        _refuse_interleaving(share, calendar, steps)
    return aligned._replace(steps=steps)
