"""Lay a table of any layout out as [series, time] arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ALONE, ProcessGroup
from gputensor.models.inputs.batch import Batch
from gputensor.tables.calendar.alignment import Aligned, Earlier, align
from gputensor.tables.cells.table import Table, named, positions
from gputensor.tables.options import reading_of
from gputensor.tables.panel import faults
from gputensor.tables.panel.absences import count_absent, note_closed
from gputensor.tables.panel.attendance import Attendance, slots_per_day
from gputensor.tables.panel.categories import Categories, find_categories, read_regressor
from gputensor.tables.panel.context import Context, read_flags
from gputensor.tables.panel.labels import read_labels, spare_columns, spare_labels
from gputensor.tables.panel.panel import Panel, check_cells, sorted_ids
from gputensor.tables.roles.roles import Roles, Share, find_roles
from gputensor.tables.roles.totals import note_sum


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What a job needs of its table."""

    context: Context = Context()  # noqa: RUF009
    categories: Categories | None = None  # those of the table that this one continues
    labels: Sequence[str] = ()  # columns that must have one value for each series
    spare_labels: bool = False  # whether to keep any others that have
    counts: bool = False  # whether the values are whole numbers
    signed: bool = True  # whether they may be negative
    forecasts: bool = False  # whether closed times and partial periods are looked for
    own_models: bool = False  # a user's model sees elapsed steps, and not the wall clock
    whole: bool = False  # keep the steps after the last one at which any series has a value
    keep_order: bool = False  # or else the series are sorted, so that the rows' order is no matter
    processes: ProcessGroup = ALONE  # each process then takes a stretch of the series
    earlier: Earlier | None = None


class Grid(NamedTuple):
    table: Table
    panel: Panel
    owners: np.ndarray  # each row's series; 0 in a wide table
    steps: np.ndarray  # as in `Aligned`
    present: np.ndarray  # [series or 1, time]: where there is a row


def _all_ids(table: Table, roles: Roles) -> pl.Series:
    """In the table's order."""
    if roles.id is not None:
        return table.distinct(roles.id).filled(roles.id).unique(maintain_order=True)
    own = dict(zip(table.frame.columns, table.labels, strict=False))
    labels = [own[name] for name in roles.counts] or ["events"]
    return pl.Series(labels if all(isinstance(one, int) for one in labels) else map(str, labels))


def _own_part(
    table: Table, roles: Roles, ids: pl.Series, others: Sequence[str], processes: ProcessGroup
) -> Table:
    """The rows or the columns of some series."""
    if processes.size == 1:
        return table
    keys = [name for name in (roles.id, roles.time) if name is not None]
    columns, rows = list(dict.fromkeys([*keys, *roles.counts, *others])), None
    if roles.id is not None:
        every = table.distinct(roles.id)
        spellings = every.frame[roles.id].filter(positions(every.filled(roles.id), ids) >= 0)
        rows = named(roles.id).is_in(spellings.implode())
    return table.take(columns, rows)


def _values(table: Table, roles: Roles, counts: bool) -> np.ndarray:
    """[column, row]"""
    if table.matrix is not None:
        return table.matrix.values[table.row_numbers].astype(np.float64, copy=False).T
    if not roles.counts:
        return np.ones((1, len(table.frame)))
    return table.columns_of_numbers(roles.counts, counts=counts, markers="noted")


def _refuse_old_rows(table: Table, roles: Roles, aligned: Aligned) -> None:
    for first in np.flatnonzero(aligned.steps < 0)[:1].tolist():
        row = f", row {table.row_numbers[first]}" if roles.time else ""
        seen, due = (aligned.calendar.time(step) for step in (aligned.steps[first], 0))
        raise InputError(
            f"{table.source}{row}: the fit has seen {seen} already, and goes on from {due}; "
            "to correct old counts, fit again"
        )


def _counts(share: Share, aligned: Aligned, wanted: Wanted) -> np.ndarray:
    """[column, row], with duplicates merged and negative counts settled."""
    _, table, roles, owners, _ = share
    given = _values(table, roles, wanted.counts)
    if wanted.counts:
        given = faults.without_rounding_errors(given)
    keys = owners if roles.layout == "transposed" else owners * aligned.span + aligned.steps
    local_clock = aligned.calendar.unit == "microsecond" and not aligned.calendar.zone
    merged = faults.merge_duplicates(share, keys, given, local_clock)
    if wanted.signed and table.reading["negative"] is None:
        return merged
    return faults.settle_negatives(share, given, merged)


def _attended(panel: Panel, present: np.ndarray, wanted: Wanted) -> Panel:
    """With its tallies of rows, and the notes on those that are absent."""
    rule, processes = faults.absent_rule(panel.reading, panel.roles), panel.processes
    country = wanted.context.holidays
    if wanted.forecasts:
        slots = 7 * slots_per_day(panel.calendar) if rule is None else 0
        blank = Attendance.blank(len(panel.y), slots)
        panel = replace(panel, attendance=blank.after(panel.calendar, panel.y, present, country))
        note_closed(panel)
    absent = count_absent(panel, present, country)
    what = "cells" if panel.roles.layout == "transposed" else "rows"
    count = sum(processes.collect(absent)) if panel.roles.id else absent
    faults.note_absent(panel.source, count, what, rule)
    return panel


def read_grid(whole: Table, wanted: Wanted) -> Grid:
    context, processes = wanted.context, wanted.processes
    flags_column = [] if context.unavailable is None else [str(context.unavailable)]
    others = [whole.column(name).name for name in (*context.regressors, *flags_column)]
    labels = [whole.column(name).name for name in (*context.group_columns, *wanted.labels)]
    earlier = (wanted.earlier.roles, wanted.earlier.series) if wanted.earlier else (None, ())
    whole, roles = find_roles(whole, others, labels, earlier)
    spare = spare_columns(whole, roles, [*others, *labels]) if wanted.spare_labels else []
    every = _all_ids(whole, roles)
    faults.note_lookalikes(whole.source, every)
    ordered = every if wanted.keep_order else sorted_ids(every)
    ids = ordered[processes.share_of(len(every), "series")]
    appearance = positions(ids, every)
    if roles.id is None and roles.counts:
        roles = replace(roles, counts=tuple(roles.counts[position] for position in appearance))
    table = _own_part(whole, roles, ids, [*others, *labels, *spare], processes)
    owners = positions(table.filled(roles.id), ids) if roles.id else np.zeros(len(table.frame), int)
    share = Share(whole, table, roles, owners, processes)
    aligned = align(share, wanted.earlier)
    aligned = aligned if wanted.forecasts else Aligned(*aligned[:4])
    _refuse_old_rows(table, roles, aligned)
    calendar, span, steps, transposed = *aligned[:3], roles.layout == "transposed"
    if transposed and (context.regressors or context.unavailable):
        raise table.error("has a row for each series, and so no place for values by time")
    layers = 1 + len(context.regressors) if roles.id else 1
    check_cells(table.source, len(ids), span, layers, calendar)

    def grid(values: np.ndarray, blank: float | bool) -> np.ndarray:
        """From [column, row]. A wide table's columns are series, and a long one's rows."""
        layers = 1 if transposed else len(values)
        cells = np.full((layers, owners.max() + 1, span), blank)
        if transposed:
            cells[0, owners, steps[:, None]] = values
        else:
            cells[:, owners, steps] = values
        return cells.reshape(-1, span)

    # All columns and all processes' rows are of one file, and so have one decimal mark.
    numeric = [*roles.counts, *others[: len(context.regressors)]]
    if not table.reading["decimal"]:
        marks = {*processes.collect(table.decimal_mark(numeric))} - {None}
        if len(marks) == 1:
            table = replace(table, reading=reading_of(**{**table.reading, "decimal": marks.pop()}))
    values = _counts(share._replace(table=table), aligned, wanted)
    y, present = grid(values, np.nan), grid(np.ones((1, len(owners)), bool), False)
    last = max(processes.collect(int(np.flatnonzero(~np.isnan(y).all(0)).max(initial=-1))))
    if last < 0:
        raise table.error("has no counts: every value is missing")
    keep_end = wanted.whole or roles.layout == "column"  # a bare column's rows are its only clock
    kept = span if keep_end else min(last + 1, span - aligned.edges.last_is_partial)
    y, present = y[:, :kept], present[:, :kept]
    empty = int((np.isnan(y) & present).sum())
    if faults.absent_rule(table.reading, roles) == "zero":
        np.copyto(y, 0.0, where=~present)
    faults.leave_out_partial(table.source, y, aligned)

    categories = wanted.categories
    if categories is None:
        counted = ~np.isnan(values).all(0)
        categories = find_categories(table, context.regressors, counted, processes)
    by_row = (read_regressor(table, name, categories) for name in context.regressors)
    regressors = {name: grid(one[None], np.nan) for some in by_row for name, one in some.items()}
    flags = np.zeros((1, 0), bool)
    if context.unavailable is not None:
        flags = grid(read_flags(table, str(context.unavailable))[None], False)
    groups = {name: read_labels(share, name, ids) for name in context.group_columns}
    named_labels = {name: read_labels(share, name, ids) for name in wanted.labels}
    named_labels = spare_labels(share, spare) | named_labels
    date_format = aligned.date_format or table.reading["date_format"]
    panel = Panel(
        source=table.source,
        library=table.library,
        reading=table.reading | {"date_format": date_format},
        roles=roles,
        ids=ids,
        appearance=appearance,
        calendar=calendar,
        batch=Batch(y, regressors, groups=groups),
        unavailable=flags,
        labels=named_labels,
        categories=categories,
        attendance=Attendance.blank(len(ids)),
        coverage=aligned.edges.coverage,
        processes=processes,
    )
    if wanted.earlier is None:
        panel = _attended(panel, present, wanted)
    if wanted.earlier is None and processes.size == 1:
        note_sum(table.source, ids, y)
    faults.note_gaps(panel, empty, wanted.whole)
    return Grid(table, panel, owners, steps, present)
