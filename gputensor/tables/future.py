"""Continue a panel's regressors over the horizon."""

from dataclasses import replace

import numpy as np
import polars as pl

from gputensor.kernels.errors import InputError
from gputensor.tables.panel import Names, Panel, find_column, positions, refuse_duplicates
from gputensor.tables.table import Table
from gputensor.tables.times import read_times


def with_future(panel: Panel, horizon: int, future: Table | None) -> Panel:
    """Make the regressors end with the horizon, with the values of `future` where it has any."""
    steps = panel.y.shape[1]
    regressors = {}
    for name, known in panel.regressors.items():
        regressors[name] = np.full((len(known), steps + horizon), np.nan)
        regressors[name][:, : known.shape[1]] = known[:, : steps + horizon]
    if future is None:
        return replace(panel, regressors=regressors)
    if not regressors:
        raise InputError(f"{future.source} is given, but no regressors are named")

    wanted = panel.calendar.times(np.arange(steps, steps + horizon))
    ahead = positions(_comparable(future, panel.names.time or "", wanted), wanted)
    id_ = (
        panel.names.id
        if panel.names.id in future.frame.columns
        else find_column(future, None, "unique_id")
    )
    owners = np.zeros_like(ahead)
    if id_:
        owners = positions(future.filled(id_).cast(pl.String), panel.ids.cast(pl.String))
    rows = np.flatnonzero((ahead >= 0) & (owners >= 0))
    refuse_duplicates(future, Names(id_), owners[rows] * horizon + ahead[rows], rows)
    for name in regressors:
        if name not in future.frame.columns:
            continue
        if id_ and len(regressors[name]) == 1:
            regressors[name] = regressors[name].repeat(len(panel.ids), 0)
        regressors[name][owners[rows] if id_ else slice(None), steps + ahead[rows]] = (
            future.numbers(name)[rows]
        )
    return replace(panel, regressors=regressors)


def _comparable(future: Table, name: str, like: pl.Series) -> pl.Series:
    """The future table's times, in the type of the main table's."""
    times = read_times(future, name)
    zone, own_zone = (getattr(one.dtype, "time_zone", None) for one in (like, times))
    if times.dtype.is_temporal() != like.dtype.is_temporal() or bool(zone) != bool(own_zone):
        raise future.fault(
            0, name, f"{times[0]} is not the same kind of time as the data's {like[0]}"
        )
    return times.dt.convert_time_zone(zone) if zone else times.cast(like.dtype)
