"""Fill the gaps of a table."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.pgds.model import PGDS
from gputensor.models.progress import Progress
from gputensor.models.protocols import Model, can_impute, check_fit_options
from gputensor.table_job import open_panel, suit_to, table_options
from gputensor.tables.frames import to_frame
from gputensor.tables.panel import Panel
from gputensor.tables.roles import Names
from gputensor.tables.table import Table

_FLAG = "imputed"


def impute(
    frame: Any,
    model: Model | None = None,
    *,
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

    model: the default is `PGDS()`. Other options are `forecast`'s.
    """
    options = table_options(device, dtype, backend, seed)
    names = Names(id_column, time_column, value_column)
    table, panel = open_panel(frame, names, None, freq, whole=True)
    model = suit_to(PGDS() if model is None else model, panel)
    if not can_impute(model):
        raise InputError(f"{type(model).__name__} cannot impute; use a model such as PGDS")
    if panel.names.id and _FLAG in table.frame.columns:
        raise InputError(f"{table.source} has a column {_FLAG!r}, as the result will; rename it")
    extra = check_fit_options(model, fit_options)
    with panel.naming_cells():
        y = options.read(panel.y, getattr(model, "_support", "real"))
        filled, gaps = panel.y, np.isnan(panel.y)
        if gaps.any():
            fit = model.fit(y, **extra, **options.as_arguments(), progress=progress)
            filled = np.where(gaps, fit.impute().cpu().numpy(), panel.y)
    logging.getLogger("gputensor").info(
        "filled %s of %s cells", f"{gaps.sum():,}", f"{gaps.size:,}"
    )
    return to_frame(_lay_out(table, panel, filled), table)


def _lay_out(table: Table, panel: Panel, filled: np.ndarray) -> pl.DataFrame:
    """Other columns are carried over, and are empty in the rows that were absent."""
    names, (series, span) = panel.names, filled.shape
    assert names.time is not None
    repeats = series if names.id else 1
    source = np.full(repeats * span, np.nan)
    source[panel.row_cells] = np.arange(len(panel.row_cells))
    result = table.frame.select(pl.all().gather(pl.Series(source, nan_to_null=True).cast(pl.Int64)))
    steps = np.arange(span)
    new = {names.time: panel.calendar.times(steps).gather(np.tile(steps, repeats))}
    new |= zip(panel.columns, map(pl.Series, filled.reshape(len(panel.columns), -1)), strict=True)
    if names.id:
        new[names.id] = panel.ids.gather(np.arange(series).repeat(span))
        new[_FLAG] = pl.Series(np.isnan(panel.y).ravel())
    return pl.DataFrame(result.to_dict() | new)
