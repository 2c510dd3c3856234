"""Forecast a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.checks import probabilities
from gputensor.models.forecast import Forecast, check_size
from gputensor.models.multiscale.auto import Auto
from gputensor.models.progress import Progress
from gputensor.models.protocols import Model, accepts, check_fit_options, check_regressors
from gputensor.models.regressors import carry_forward, read_regressors, regressor_argument
from gputensor.table_job import group_argument, open_panel, suit_to, table_options
from gputensor.tables.context import Context, apply_context, read_groups, split_future
from gputensor.tables.frames import from_frame, to_frame
from gputensor.tables.future import with_future
from gputensor.tables.panel import MAX_CELLS, Panel
from gputensor.tables.roles import Names

_FUTURE_HINT = "; give its future values in the future table, or in rows whose count is empty"


def forecast(
    frame: Any,
    model: Model | None = None,
    *,
    horizon: int,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    samples: int = 1000,
    regressors: Sequence[str] = (),
    group: str | Sequence[str] = (),
    holidays: str | None = None,
    unavailable: str | None = None,
    closed: Any = (),
    future: Any = None,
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
    """Forecast every series of a long or wide table, from the last time that has any count.

    Returns the same kind of frame, with the columns unique_id, ds, mean, q0.05, ….

    model: the default is `Auto()`. Seasons left as None follow the frequency.
    regressors: names of columns. Their values over the horizon come from rows of `frame` whose
        count is empty, or from the table `future`.
    group: columns whose values group the series, for the factors of Auto and MultiScale.
    holidays: a country such as "US" or "DE-BY", whose holidays become regressors.
    unavailable: a column that is 1 or true where a series could not be sold.
    closed: dates on which none could. Such counts are missing, and such forecasts zero.
    fit_options: further arguments of the model's `fit`, such as {"chains": 8}.
    freq: such as "1d", "1w", "1mo" or "15min"; inferred if None.
    id_column, time_column, value_column: if they are not called unique_id, ds and y.
    """
    horizon, samples = check_size(horizon, samples)
    levels = tuple(dict.fromkeys(probabilities("quantiles", quantiles)))
    options = table_options(device, dtype, backend, seed)
    names = Names(id_column, time_column, value_column)
    context = Context(group, holidays, unavailable, closed)
    table, panel = open_panel(frame, names, regressors, freq, context=context)
    model = suit_to(Auto() if model is None else model, panel)
    series, steps = panel.y.shape
    if series * horizon * (1 + len(levels)) > MAX_CELLS:
        raise InputError(
            f"the forecast table would pass the limit of {MAX_CELLS:,} cells; shorten the horizon"
        )
    extra = check_fit_options(model, fit_options) | group_argument(
        model, read_groups(table, panel, context)
    )
    future = None if future is None else from_frame(future, "the future table", panel.names.time)
    future, flagged = split_future(future, panel, context, horizon)
    panel, marked = apply_context(table, with_future(panel, horizon, future), context, horizon)
    shut = flagged | marked
    panel = _without_gaps_when_shut(panel, shut)
    check_regressors(model, panel.regressors)
    past, ahead = (
        regressor_argument(panel.regressors, s) for s in (slice(steps), slice(steps, None))
    )
    with panel.naming_cells(steps, _FUTURE_HINT):  # before the fit, which may take long
        read_regressors(ahead.get("regressors"), (series, horizon), options.device)
    with panel.naming_cells():
        fit = model.fit(
            options.read(panel.y, "real"),
            **past,
            **extra,
            **options.as_arguments(),
            progress=progress,
        )
    if accepts(fit.forecast, "progress"):
        ahead["progress"] = progress
    paths = fit.forecast(horizon, samples=samples, seed=seed, **ahead)
    return to_frame(_tabulate(panel, paths, levels, shut), table)


def _without_gaps_when_shut(panel: Panel, shut: np.ndarray) -> Panel:
    """A step whose forecast is zero needs no regressors, but paths pass through it."""
    regressors, steps = dict(panel.regressors), panel.y.shape[1]
    for name, known in panel.regressors.items():
        gaps = np.isnan(known[:, steps:]) & (shut if len(known) > 1 else shut.all(0))
        if gaps.any():
            carried = carry_forward(torch.from_numpy(known)).numpy()
            regressors[name] = np.hstack(
                [known[:, :steps], np.where(gaps, carried[:, steps:], known[:, steps:])]
            )
    return replace(panel, regressors=regressors)


def _tabulate(
    panel: Panel, paths: Forecast, levels: Sequence[float], shut: np.ndarray
) -> pl.DataFrame:
    _, series, horizon = paths.shape
    summaries = paths._summarise(
        lambda chunk, _: torch.cat([chunk.mean[None], chunk.quantile(levels)])
    )
    mean, quantiles = np.split(
        np.where(shut, 0, summaries.cpu().numpy()).reshape(len(summaries), -1), [1]
    )
    if (quantiles % 1 == 0).all() and np.abs(quantiles).max() < 2**62:
        quantiles = quantiles.astype(np.int64)
    steps = np.arange(horizon)
    return pl.DataFrame(
        {
            "unique_id": panel.ids.gather(np.arange(series).repeat(horizon)),
            "ds": panel.calendar.times(panel.y.shape[1] + steps).gather(np.tile(steps, series)),
            "mean": mean[0],
            **{f"q{level}": values for level, values in zip(levels, quantiles, strict=True)},
        }
    )
