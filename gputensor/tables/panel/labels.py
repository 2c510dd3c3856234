"""Columns that have one value for each series, such as its store."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.tables.cells.table import Table
from gputensor.tables.roles.roles import Roles

# Of the columns that no option names, so many are looked at.
_MAX_SPARE = 16


def _texts(column: pl.Series) -> pl.Series:
    column = column.fill_nan(None) if column.dtype.is_float() else column
    return column.cast(pl.String).str.strip_chars().replace("", None)


def read_labels(
    table: Table, name: str, ids: pl.Series, owners: np.ndarray, roles: Roles
) -> np.ndarray:
    """Each series' label, as text. owners: each row's series."""
    if roles.id is None:
        raise InputError(f"{table.source} is wide, and has no place for groups; make it long")
    labels = _texts(table.column(name))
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


def spare_columns(table: Table, roles: Roles, taken: Sequence[str]) -> list[str]:
    """Those that may hold labels."""
    used = {roles.id, roles.time, *roles.counts, *taken}
    plain = (
        name
        for name, kind in table.frame.schema.items()
        if not (kind.is_nested() or kind.is_temporal() or kind in (pl.Object, pl.Binary))
    )
    return [name for name in plain if name not in used][:_MAX_SPARE] if roles.id else []


def spare_labels(
    table: Table, names: Sequence[str], owners: np.ndarray, processes: ProcessGroup
) -> dict[str, np.ndarray]:
    """Of those columns that do hold labels. A fit keeps them, for totals that are asked later."""
    if not names:
        return {}
    frame = pl.DataFrame({str(position): table.frame[name] for position, name in enumerate(names)})
    values = pl.all().drop_nulls()
    each = (
        frame.group_by(owner=pl.Series(owners))
        .agg(values.first(), values.n_unique().name.suffix("n"))
        .sort("owner")
    )
    found = {}
    for position, name in enumerate(names):
        labels = _texts(each[str(position)])
        if all(
            processes.collect(bool((each[f"{position}n"] == 1).all()) and not labels.has_nulls())
        ):
            found[name] = labels.to_numpy().astype(str)
    return found
