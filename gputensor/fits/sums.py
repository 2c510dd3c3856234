"""Totals of a forecast's paths: over the series that share a label, and over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import listed
from gputensor.tables.cells.table import positions
from gputensor.tables.options import spelled
from gputensor.tables.panel.panel import Panel, sorted_ids

ALL = "all"


def read_totals(totals: Any) -> tuple[str, ...]:
    names = [] if totals is None else listed(totals)
    if not all(isinstance(one, str | int) and not isinstance(one, bool) for one in names):
        raise InputError(f"totals must be names of columns, or {ALL!r}, not {totals!r}")
    names = [one.strip() for one in totals.split(",")] if isinstance(totals, str) else names
    return tuple(dict.fromkeys(ALL if str(one).lower() == ALL else str(one) for one in names))


def label_columns(totals: Sequence[str]) -> list[str]:
    return [name for name in totals if name != ALL]


def _labels(panel: Panel, wanted: str) -> np.ndarray:
    known = {**panel.labels, **panel.batch.groups}
    name = wanted if wanted in known else {one.lower(): one for one in known}.get(wanted.lower())
    if name is None:
        raise InputError(
            f"{spelled('totals')} names {wanted!r}, but the fit adds up only by {[*known, ALL]}; "
            "a column must have one value for each series"
        )
    for row in np.flatnonzero(known[name] == "")[:1].tolist():
        raise InputError(
            f"series {panel.ids[row]!r} came in an update with no {name!r}; give that column in "
            "the next one"
        )
    return np.char.add(f"{wanted}=", known[name])


def groupings(panel: Panel, totals: Sequence[str]) -> dict[str, np.ndarray]:
    """The labels of the totals, but for those that group the series already."""
    grouped = {name.lower() for name in panel.batch.groups}
    wanted = (name for name in label_columns(totals) if name.lower() not in grouped)
    return {name: _labels(panel, name) for name in wanted}


@dataclass(frozen=True)
class Sums:
    """The rows of totals, in the order in which they follow the series."""

    ids: pl.Series
    levels: dict[str, slice]  # by column, its rows
    members: np.ndarray  # [level, series]: each one's row

    @classmethod
    def of(cls, panel: Panel, totals: Sequence[str]) -> "Sums":
        ids, levels, members = pl.Series([], dtype=pl.String), {}, []
        for name in totals:
            own = np.full(len(panel.y), ALL) if name == ALL else _labels(panel, name)
            every = np.unique(np.concatenate(panel.processes.collect(np.unique(own))))
            names = sorted_ids(pl.Series(every, dtype=pl.String))
            members.append(len(ids) + positions(pl.Series(own, dtype=pl.String), names))
            levels[name] = slice(len(ids), len(ids) + len(names))
            ids = pl.concat([ids, names.rename("")])
        if len(ids):
            for name in ids.filter(positions(ids, panel.ids.cast(pl.String)) >= 0)[:1]:
                raise InputError(
                    f"{panel.source} has a series {name!r}, as a total is called; rename it"
                )
        return cls(ids, levels, np.array(members, np.int64).reshape(len(totals), len(panel.y)))

    def __len__(self) -> int:
        return len(self.ids)

    def with_grand_total(self) -> "Sums":
        if ALL in self.levels:
            return self
        members = np.vstack([self.members, np.full(self.members.shape[1], len(self))])
        levels = self.levels | {ALL: slice(len(self), len(self) + 1)}
        return Sums(pl.concat([self.ids, pl.Series([ALL])]), levels, members)

    def blank(self, shape: Sequence[int], device: torch.device) -> Tensor:
        """[total, *shape] zeros."""
        size = 16 * len(self) * int(np.prod(shape))
        needs = {"the totals: use fewer of them, or of samples": size}
        require_memory("this forecast", needs, device)
        return torch.zeros(len(self), *shape, dtype=torch.float64, device=device)

    def add(self, totals: Tensor, rows: slice, values: Tensor) -> Tensor:
        """Add the values [series, ...] of some series to the totals, in place."""
        for members in torch.as_tensor(self.members[:, rows], device=totals.device):
            repeatable.index_add_(totals, 0, members, values.double())
        return totals
