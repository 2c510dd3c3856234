"""Fill the gaps of a table."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.checks import probabilities
from gputensor.models.pgds.model import PGDS
from gputensor.models.progress import Progress
from gputensor.models.protocols import Model, check_fit_options, check_imputing
from gputensor.table_job import open_panel, suit_to, table_options
from gputensor.tables.frames import revised
from gputensor.tables.panel import Panel
from gputensor.tables.roles import Names
from gputensor.tables.table import Table

_FLAG = "imputed"


def impute(
    frame: Any,
    model: Model | None = None,
    *,
    quantiles: Sequence[float] = (),
    fit_options: Mapping[str, Any] | None = None,
    freq: str | int | None = None,
    id_column: str | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
) -> Any:
    """The table, in its own layout, with posterior means for its empty cells and absent rows.

    Rows are in order of series and time. A long table gains the column `imputed`.

    model: the default is `PGDS()`.
    quantiles: levels for further columns, q0.05 in a long table and NAME_q0.05 in a wide one.
    Other options are `forecast`'s.
    """
    levels = tuple(dict.fromkeys(probabilities("quantiles", quantiles, optional=True)))
    options = table_options(device, dtype, backend, seed)
    names = Names(id_column, time_column, value_column)
    table, panel = open_panel(frame, names, None, freq, whole=True)
    model = suit_to(PGDS() if model is None else model, panel)
    check_imputing(model, levels)
    added = [_FLAG] * bool(panel.names.id) + [n for one in levels for n in _names(panel, one)]
    for name in sorted({*added} & {*table.frame.columns})[:1]:
        raise InputError(f"{table.source} has a column {name!r}, as the result will; rename it")
    extra = check_fit_options(model, fit_options)
    with panel.naming_cells():
        y = options.read(panel.y, getattr(model, "_support", "real"))
        filled, gaps = np.broadcast_to(panel.y, (1 + len(levels), *y.shape)), np.isnan(panel.y)
        if gaps.any():
            fit = model.fit(y, **extra, **options.as_arguments(), progress=progress)
            results = [fit.impute(), *(fit.impute(quantiles=levels) if levels else ())]
            filled = np.where(gaps, torch.stack(results).cpu().numpy(), panel.y)
    logging.getLogger("gputensor").info(
        "filled %s of %s cells", f"{gaps.sum():,}", f"{gaps.size:,}"
    )
    return _lay_out(table, panel, filled, levels)


def _names(panel: Panel, level: float) -> list[str]:
    return [f"q{level}"] if panel.names.id else [f"{name}_q{level}" for name in panel.columns]


def _lay_out(table: Table, panel: Panel, filled: np.ndarray, levels: Sequence[float]) -> Any:
    """filled: the means, then each level. Other columns are empty in the rows that were absent."""
    names, (series, span) = panel.names, panel.y.shape
    assert names.time is not None
    repeats = series if names.id else 1
    source = np.full(repeats * span, -1)
    source[panel.row_cells] = np.arange(len(panel.row_cells))
    steps = np.arange(span)
    new = {names.time: panel.calendar.times(steps).gather(np.tile(steps, repeats))}
    columns = [*panel.columns, *(name for level in levels for name in _names(panel, level))]
    new |= zip(columns, map(pl.Series, filled.reshape(len(columns), -1)), strict=True)
    if names.id:
        new[names.id] = panel.ids.gather(np.arange(series).repeat(span))
        new[_FLAG] = pl.Series(np.isnan(panel.y).ravel())
    return revised(table, source, pl.DataFrame(new))
