"""Columns that have one value for each series, such as its store."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gputensor.tables.cells.table import Table, texts_of
from gputensor.tables.roles.roles import Roles, Share

# Of the columns that no option names, so many are looked at.
_MAX_SPARE = 16


def read_labels(share: Share, name: str, ids: pl.Series) -> np.ndarray:
    """Each series' label, as text."""
    _, table, roles, owners, _ = share
    if roles.id is None:
        raise table.error("is wide, and has no place for groups; make it long")
    labels = texts_of(table.column(name))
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


def spare_labels(share: Share, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Of those columns that do hold labels. A fit keeps them, for totals that are asked later."""
    if not names:
        return {}
    frame = pl.DataFrame({str(index): share.table.frame[name] for index, name in enumerate(names)})
    values, groups = pl.all().drop_nulls(), frame.group_by(owner=pl.Series(share.owners))
    each = groups.agg(values.first(), values.n_unique().name.suffix("n")).sort("owner")
    found = {}
    for position, name in enumerate(names):
        labels = texts_of(each[str(position)])
        fits = bool((each[f"{position}n"] == 1).all()) and not labels.has_nulls()
        if all(share.processes.collect(fits)):
            found[name] = labels.to_numpy().astype(str)
    return found
