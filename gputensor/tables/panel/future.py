"""Continue a panel's regressors over the horizon."""

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.alignment import comparable, in_zone_of
from gputensor.tables.cells.table import Table, positions
from gputensor.tables.cells.times import read_times
from gputensor.tables.panel.categories import read_regressor
from gputensor.tables.panel.faults import refuse_duplicates
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import note_unused, with_composites


def with_future(panel: Panel, horizon: int, future: Table | None) -> Panel:
    """Make the regressors end with the horizon, with the values of `future` where it has any."""
    steps = panel.y.shape[1]
    regressors = {}
    for name, known in panel.batch.regressors.items():
        regressors[name] = np.full((len(known), steps + horizon), np.nan)
        regressors[name][:, : known.shape[1]] = known[:, : steps + horizon]
    if future is None:
        return panel.with_regressors(regressors)
    if not panel.regressor_columns:
        raise future.error("is given, but no regressors are named")

    future, parts = with_composites(in_zone_of(future, panel.calendar), panel.roles)
    id_, time = future.find(panel.roles.id, "unique_id"), future.find(panel.roles.time, "ds")
    columns = {name: column for name in panel.regressor_columns if (column := future.find(name))}
    if time is None or not columns:
        raise InputError(
            f"{future.source} needs the time column {panel.roles.time!r} and any of the regressors "
            f"{panel.regressor_columns}; {future.describe_columns()}"
        )
    note_unused(future, {id_, time, *parts, *columns.values()})
    wanted = panel.calendar.times(np.arange(steps, steps + horizon))
    ahead = positions(comparable(future, time, read_times(future, time), wanted), wanted)
    owners = np.zeros_like(ahead)
    if id_:
        owners = positions(future.filled(id_).cast(pl.String), panel.ids.cast(pl.String))
    rows = np.flatnonzero((ahead >= 0) & (owners >= 0))
    if not any(panel.processes.collect(len(rows))):
        series = f" for a series such as {panel.ids[0]!r}" if id_ else ""
        raise future.error(f"has no row from {wanted[0]} to {wanted[-1]}{series}")
    no_id = f"time, and there is no column {panel.roles.id or 'unique_id'!r}"
    same = "series and time" if id_ else no_id
    refuse_duplicates(future, owners[rows] * horizon + ahead[rows], rows, same)
    by_row = (read_regressor(future, name, panel.categories, rows) for name in columns)
    for name, values in (pair for some in by_row for pair in some.items()):
        if id_ and len(regressors[name]) == 1:
            regressors[name] = regressors[name].repeat(len(panel.ids), 0)
        given = rows[~np.isnan(values[rows])]
        whose = owners[given] if id_ else slice(None)
        regressors[name][whose, steps + ahead[given]] = values[given]
    return panel.with_regressors(regressors)
