"""What a table's user knows beyond its counts: groups, holidays, and when nothing could be sold."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed
from gputensor.tables.calendar.holidays import holiday_regressors, local_days
from gputensor.tables.cells.table import Table
from gputensor.tables.panel.future import with_future
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import Roles

_WORDS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


@dataclass(frozen=True)
class Context:
    group: str | Sequence[str] = ()
    holidays: str | None = None
    unavailable: str | None = None
    closed: Any = ()

    @property
    def group_columns(self) -> list[str]:
        return [] if self.group is None else list(map(str, listed(self.group)))

    def as_json(self) -> dict[str, Any]:
        closed = [] if self.closed is None else _closed_days(self.closed).astype(str).tolist()
        return vars(self) | {"group": self.group_columns, "closed": closed}

    @property
    def columns(self) -> list[str]:
        return self.group_columns + ([] if self.unavailable is None else [str(self.unavailable)])


def read_groups(
    table: Table, name: str, ids: pl.Series, owners: np.ndarray, roles: Roles
) -> np.ndarray:
    """Each series' label, as text. owners: each row's series."""
    if roles.id is None:
        raise InputError(f"{table.source} is wide, and has no place for groups; make it long")
    labels = table.column(name)
    labels = labels.fill_nan(None) if labels.dtype.is_float() else labels
    labels = labels.cast(pl.String).str.strip_chars().replace("", None)
    (rows,) = labels.is_not_null().to_numpy().nonzero()
    for series in np.setdiff1d(owners, owners[rows])[:1].tolist():
        problem = f"series {ids[series]!r} has no group in any row"
        raise table.fault(int((owners == series).argmax()), name, problem)
    labels, owners = labels.gather(rows), owners[rows]
    own = labels.gather(np.unique(owners, return_index=True)[1])
    for row in (labels != own.gather(owners)).arg_true()[:1]:
        series = int(owners[row])
        problem = f"series {ids[series]!r} is in {labels[row]!r} here, but {own[series]!r} before"
        raise table.fault(rows[row], name, problem)
    return own.to_numpy().astype(str)


def read_flags(table: Table, name: str) -> np.ndarray:
    column = table.column(name)
    if column.dtype == pl.String:
        table = replace(
            table, frame=column.str.strip_chars().str.to_lowercase().replace(_WORDS).to_frame()
        )
    values = np.nan_to_num(table.numbers(name))
    for row in np.flatnonzero((values != 0) & (values != 1))[:1].tolist():
        raise table.fault(row, name, f"{values[row]:g} is neither 1 (unavailable) nor 0")
    return values == 1


def _closed_days(closed: Any) -> np.ndarray:
    days = pl.Series([str(day).strip() for day in listed(closed)], dtype=pl.String)
    dates = days.str.replace(r"[T ]\d\d:[\d:.+Z-]+$", "").str.to_date("%Y-%m-%d", strict=False)
    for place in dates.is_null().arg_true()[:1]:
        raise InputError(f"closed must be dates such as 2017-12-25, not {days[place]!r}")
    return dates.to_numpy()


def find_unavailable(panel: Panel, context: Context, steps: int) -> np.ndarray:
    """[series or 1, steps]: where nothing could be sold. The steps may run on past the counts."""
    flagged = panel.unavailable[:, :steps]
    marked = np.pad(flagged, [(0, 0), (0, steps - flagged.shape[1])])
    if context.closed is not None and len(closed := _closed_days(context.closed)):
        days = local_days(panel.calendar, steps, "closed days")
        if panel.calendar.unit == "month" or np.diff(days).min() > np.timedelta64(1, "D"):
            raise InputError(
                f"closed days need steps of a day or less, not {panel.calendar.frequency}"
            )
        marked |= np.isin(days[:-1], closed)
    return marked


def split_future(
    future: Table | None, panel: Panel, context: Context, horizon: int
) -> tuple[Table | None, np.ndarray]:
    """The future table for the regressors, if any is left; and the steps that it flags."""
    name = future and context.unavailable and future.find(str(context.unavailable))
    if future is None or not name:
        return future, np.zeros((1, horizon), bool)
    keys = [future.find(panel.roles.id, "unique_id"), future.find(panel.roles.time, "ds")]
    flags = pl.Series(name, read_flags(future, name))
    own = pl.DataFrame([*(future.frame[key] for key in keys if key), flags])
    blank = replace(panel, regressors={name: np.zeros((1, 0))})
    flagged = (
        with_future(blank, horizon, replace(future, frame=own)).regressors[name][:, -horizon:] == 1
    )
    rest = replace(future, frame=future.frame.drop(name))
    return rest if panel.regressors else None, flagged


def apply_context(
    panel: Panel, context: Context, horizon: int, first_new: int = 0
) -> tuple[Panel, np.ndarray]:
    """The panel with its unavailable counts missing, and with holidays over the horizon too.

    Also returns where the horizon is unavailable, [series or 1, horizon].
    first_new: the step from which the user has not been told of them.
    """
    steps, regressors = panel.y.shape[1], panel.regressors
    marked = find_unavailable(panel, context, steps + horizon)
    if marked[:, :steps].any():
        if hidden := (marked[:, :steps] & ~np.isnan(panel.y))[:, first_new:].sum():
            logging.getLogger("gputensor").info(
                "%s closed or unavailable counts are taken as missing", f"{hidden:,}"
            )
        panel = replace(panel, y=np.where(marked[:, :steps], np.nan, panel.y))
    if context.holidays is not None:
        added = holiday_regressors(panel.calendar, steps + horizon, context.holidays)
        for name in added.keys() & regressors.keys():
            raise InputError(f"holidays add the regressor {name!r}; rename that column")
        regressors = regressors | added
    return replace(panel, regressors=regressors), marked[:, steps:]
