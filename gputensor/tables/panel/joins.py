"""Join panels: one after another in time, or those of several processes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.execution.process_group import ALONE
from gputensor.tables.cells.table import positions
from gputensor.tables.options import ReadOptions
from gputensor.tables.panel.absences import count_absent
from gputensor.tables.panel.faults import absent_rule, note_absent
from gputensor.tables.panel.panel import Panel, check_cells, sorted_ids


def _comparable_ids(old: Panel, new: Panel) -> tuple[pl.Series, pl.Series]:
    """A CSV file has as text the IDs that a Parquet file has as numbers."""
    if new.roles.layout == "column" and len(old.ids) == 1:
        return old.ids, old.ids
    ids = new.ids
    became_floats = ids.dtype.is_float() and not old.ids.dtype.is_float()
    if became_floats and ids.cast(pl.Int64, strict=False).eq_missing(ids).all():
        ids = ids.cast(pl.Int64)
    cast = ids.cast(old.ids.dtype, strict=False)
    if cast.cast(pl.String).equals(ids.cast(pl.String)):
        return old.ids, cast.rename(old.ids.name)
    return old.ids.cast(pl.String), ids.cast(pl.String).rename(old.ids.name)


def continued(
    old: Panel, new: Panel, present: np.ndarray, country: str | None, keep_order: bool
) -> tuple[Panel, np.ndarray]:
    """The panel of both, and the positions of the old series in it. `new` begins where `old` ends.

    present: where the new one has rows. country: that of the holidays.
    """
    before, after = _comparable_ids(old, new)
    listed = pl.concat([before.gather(old.order), after.gather(new.order)])
    seen = listed.unique(maintain_order=True)
    if added := len(seen) - len(before):
        first = seen[len(before)]
        logger.warning("%s: %d series are new, the first being %r", new.source, added, first)
    ids = seen if keep_order else sorted_ids(seen)
    indices = positions(before, ids), positions(after, ids)
    layers = 1 + len(old.batch.regressors)
    check_cells(new.source, len(ids), old.steps + new.steps, layers, old.calendar)

    def overlay(
        first: np.ndarray, second: np.ndarray, blank: float | bool, by_series: bool
    ) -> np.ndarray:
        steps = max(first.shape[1], old.steps + second.shape[1])
        cells = np.full((len(ids) if by_series else 1, steps), blank)
        for part, start, rows in zip((first, second), (0, old.steps), indices, strict=True):
            where = rows if by_series else slice(None), slice(start, start + part.shape[1])
            # What the fit knows of the future stays, where the new rows say nothing.
            silent = ~part if part.dtype == bool else np.isnan(part)
            cells[where] = np.where(silent, cells[where], part)
        return cells

    has_id = bool(old.roles.id or new.roles.id)
    by_series = has_id or any(len(values) > 1 for values in old.batch.regressors.values())
    y = overlay(old.y, new.y, np.nan, True)
    left_out = np.setdiff1d(*indices)
    rule = absent_rule(new.reading, new.roles)
    y[left_out, old.steps :] = 0 if rule == "zero" else np.nan
    rows = np.zeros((len(ids), new.steps), bool)
    rows[indices[1]] = present
    attendance = old.attendance.widened(len(ids), indices[0])
    attendance = attendance.after(new.calendar, y[:, old.steps :], rows, country)
    spare = {}
    for name, labels in old.labels.items():
        both = np.full(len(ids), "", object)
        both[indices[0]] = labels
        before_it, now = both[indices[1]], new.labels.get(name, both[indices[1]])
        for series in np.flatnonzero((before_it != now) & (before_it != ""))[:1].tolist():
            note = "%s: for totals, series move to another %r, as %r does from %r to %r"
            move = before_it[series], str(now[series])
            logger.warning(note, new.source, name, after[series], *move)
        both[indices[1]] = now
        spare[name] = both.astype(str)
    groups = {}
    for name, labels in old.batch.groups.items():
        both = np.empty(len(ids), object)
        both[indices[1]], both[indices[0]] = new.batch.groups[name], labels
        for series in np.flatnonzero(both[indices[1]] != new.batch.groups[name])[:1].tolist():
            raise InputError(
                f"{new.source}, column {name!r}: series {after[series]!r} is in "
                f"{str(new.batch.groups[name][series])!r} here, but "
                f"{both[indices[1][series]]!r} in the fit"
            )
        groups[name] = both.astype(str)
    known = old.batch.map_known(partial(overlay, blank=np.nan, by_series=by_series), new.batch)
    # An update's options are for its own file; but what a file settles is kept.
    settled: ReadOptions = {
        "decimal": old.reading["decimal"] or new.reading["decimal"],
        "date_format": old.reading["date_format"] or new.reading["date_format"],
    }
    panel = replace(
        new,
        reading=old.reading | settled,
        roles=old.roles,
        ids=ids,
        appearance=positions(ids, seen),
        calendar=old.calendar,
        batch=replace(known, y=y, groups=groups),
        unavailable=overlay(old.unavailable, new.unavailable, False, by_series),
        labels=spare,
        attendance=attendance,
    )
    note_absent(new.source, count_absent(panel, rows, country), "rows", rule)
    return panel, indices[0]


def gathered(panel: Panel) -> Panel:
    """That of all processes' series."""
    parts = panel.processes.collect(panel)

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate(arrays) if panel.roles.id and arrays[0].size else arrays[0]

    def joined(by_name: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {name: np.concatenate([one[name] for one in by_name]) for name in by_name[0]}

    first, *others = batches = [part.batch for part in parts]
    counts = tuple(dict.fromkeys(name for part in parts for name in part.roles.counts))
    known = first.map_known(stacked, *others)
    y = np.concatenate([batch.y for batch in batches])
    return replace(
        panel,
        processes=ALONE,
        roles=replace(panel.roles, counts=counts),
        ids=pl.concat([one.ids for one in parts]),
        appearance=np.concatenate([one.appearance for one in parts]),
        batch=replace(known, y=y, groups=joined([batch.groups for batch in batches])),
        unavailable=stacked(*(one.unavailable for one in parts)),
        labels=joined([one.labels for one in parts]),
        attendance=panel.attendance._replace(
            holidays=joined([one.attendance.holidays for one in parts]),
            slots=np.concatenate([one.attendance.slots for one in parts]),
            gaps=np.concatenate([one.attendance.gaps for one in parts]),
        ),
    )
