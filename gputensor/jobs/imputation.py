"""Fill the gaps of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl
import torch

from gputensor import reports
from gputensor.fits.device_choice import table_options, with_device
from gputensor.fits.help_texts import with_table_help
from gputensor.fits.imputer_choice import choose_imputer, imputers_for
from gputensor.fits.table_job import open_grid, suit_to, wanted_by
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.contract import Model, check_imputing, imputing_options
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import probabilities
from gputensor.models.inputs.traits import traits_of
from gputensor.models.pgds.model import PGDS
from gputensor.models.storage.files import PathLike
from gputensor.tables.cells.table import Stacking, Table
from gputensor.tables.files.frames import revised
from gputensor.tables.options import ReadOptions, reading_of
from gputensor.tables.panel.context import Context
from gputensor.tables.panel.grid import Grid
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.composite import parts_of

_FLAG = "imputed"


@with_table_help
def impute(
    frame: Any,
    model: Model | None = None,
    *,
    quantiles: Sequence[float] = (),
    fit_options: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Fill a table's empty cells and absent rows with posterior means, in its own layout.

    Rows are in order of series and time. A long table gains the column `imputed`.

    model: by default the one that best fills other cells, hidden in the pattern of the gaps; a note
        names it. With `fit_options` the default is `PGDS()`.
    quantiles: levels for further columns, q0.05 in a long table and NAME_q0.05 in a wide one.
    """
    levels = tuple(dict.fromkeys(probabilities("quantiles", quantiles, optional=True)))
    options = table_options(device, dtype, backend, seed)
    choosing = model is None and not fit_options
    model = PGDS() if model is None else model
    wanted = replace(wanted_by([model], Context(), fit_options), whole=True, forecasts=False)
    check_imputing(model)
    extra = imputing_options(model, fit_options)
    with reports.writing(report, [frame]) as page:
        grid = open_grid(frame, reading_of(**reading), wanted)
        panel = grid.panel
        _check_layout(grid, levels)
        tried = imputers_for(panel.y.shape, panel.calendar.seasons) if choosing else []
        models = [model, *(imputer.model for imputer in tried)]
        options = with_device(options, panel.y.size, models, extra)

        def fit_of(model: Model, y: np.ndarray, extra: Mapping[str, Any]) -> Any:
            counts = options.read(y, "real")
            return model.fit(counts, **extra, **options.as_arguments(), progress=progress)

        with panel.naming_cells():
            options.read(panel.y, traits_of(model).support)
            gaps = np.isnan(panel.y)
            if choosing and gaps.any():
                model = choose_imputer(panel.y, panel.calendar.seasons, options.in_process_group())
                extra = imputing_options(model, None)
            model = suit_to(model, panel)
            fit = fit_of(model, panel.y, extra) if gaps.any() else None
        filled = np.broadcast_to(panel.y, (1 + len(levels), *gaps.shape))
        if fit is not None:
            results = [fit.impute(), *(fit.impute(quantiles=levels) if levels else ())]
            filled = np.where(gaps, torch.stack(results).cpu().numpy(), panel.y)
        logger.info("filled %s of %s cells", f"{gaps.sum():,}", f"{gaps.size:,}")
        if page:
            again = {name: value for name, value in extra.items() if name != "checkpoint"}
            page.imputation(panel, type(model).__name__, fit, partial(fit_of, model, extra=again))
    return _lay_out(grid, filled, levels)


def _names(panel: Panel, level: float) -> list[str]:
    long = panel.roles.layout == "long"
    return [f"q{level}"] if long else [f"{name}_q{level}" for name in panel.roles.counts]


def _check_layout(grid: Grid, levels: Sequence[float]) -> None:
    table, layout = grid.table, grid.panel.roles.layout
    if layout == "events":
        raise InputError(f"{table.source} is an event log, which has no gaps")
    if table.matrix is not None:
        raise InputError(f"{table.source} is an array: use a model's own fit")
    added = [name for level in levels for name in _names(grid.panel, level)]
    if layout == "long":
        added.append(_FLAG)
    for name in sorted({*added} & {*table.frame.columns})[:1]:
        raise InputError(f"{table.source} has a column {name!r}, as the result will; rename it")


def _parts(table: Table, name: str | None) -> tuple[str, ...]:
    """The table's own columns that an ID or a time was joined from."""
    own = replace(table, frame=table.frame[:0, : len(table.labels)])
    return () if own.find(name) else parts_of(own, name)


def _unstacked(grid: Grid, stacking: Stacking, filled: np.ndarray, levels: Sequence[float]) -> Any:
    """Each cell goes back under its month or its year."""
    table, original = grid.table, stacking.original
    rows = np.searchsorted(original.row_numbers, table.row_numbers)
    headers, new = table.frame[stacking.header].to_numpy(), {}
    for suffix, values in zip(["", *(f"_q{level}" for level in levels)], filled, strict=True):
        for name in dict.fromkeys(headers):
            own, cells = headers == name, np.full(len(original.frame), np.nan)
            cells[rows[own]] = values[grid.owners[own], grid.steps[own]]
            new[name + suffix] = pl.Series(cells[np.unique(rows)]).fill_nan(None)
    return revised(original, np.unique(rows), pl.DataFrame(new))


def _lay_out(grid: Grid, filled: np.ndarray, levels: Sequence[float]) -> Any:
    """filled: the means, then each level. Other columns are empty in the rows that were absent."""
    table, panel, owners, steps, _ = grid
    if table.stacking is not None:
        return _unstacked(grid, table.stacking, filled, levels)
    roles, order, span = panel.roles, panel.order, panel.steps
    columns = [*roles.counts, *(name for level in levels for name in _names(panel, level))]
    new: dict[str, pl.Series] = {}
    if roles.layout == "transposed":
        source = np.unique(owners, return_index=True)[1][order]
        values = filled[:, order][..., steps].transpose(0, 2, 1)
    else:
        repeats = len(order) if roles.id else 1
        source = np.full((repeats, span), -1)
        source[owners, steps] = np.arange(len(steps))
        source, values = (source[order], filled[:, order]) if roles.id else (source, filled)
        if roles.time is not None:
            times = panel.calendar.times(np.arange(span))
            new[roles.time] = times.gather(np.tile(np.arange(span), repeats))
    new |= zip(columns, map(pl.Series, values.reshape(len(columns), -1)), strict=True)
    if roles.layout == "long":
        new[str(roles.id)] = panel.ids.gather(order.repeat(span))
        firsts = np.unique(owners, return_index=True)[1]
        for part in _parts(table, roles.id):
            new[part] = table.column(part).gather(firsts[order].repeat(span))
        new[_FLAG] = pl.Series(np.isnan(panel.y[order]).ravel())
    return revised(table, source.ravel(), pl.DataFrame(new))
