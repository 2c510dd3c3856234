"""The steps after a panel: what is known of them beforehand, and their forecast as a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import probabilities
from gputensor.models.inputs.regressors import carry_forward, read_regressors, regressor_argument
from gputensor.models.predictions.forecast import Forecast, by_chunks, check_size
from gputensor.tables.files.opening import open_table
from gputensor.tables.panel.context import Context, apply_context, split_future
from gputensor.tables.panel.future import with_future
from gputensor.tables.panel.panel import MAX_CELLS, Panel

_FUTURE_HINT = "; give its future values in the future table, or in rows whose count is empty"


class Request(NamedTuple):
    horizon: int
    samples: int
    levels: tuple[float, ...]

    @classmethod
    def checked(cls, horizon: int, samples: int, quantiles: Sequence[float]) -> "Request":
        levels = tuple(dict.fromkeys(probabilities("quantiles", quantiles)))
        return cls(*check_size(horizon, samples), levels)


class Ahead(NamedTuple):
    arguments: dict[str, Any]  # of the fit's `forecast`
    shut: np.ndarray  # [series or 1, horizon]: where nothing can be sold


def _without_gaps_when_shut(panel: Panel, shut: np.ndarray) -> Panel:
    """A step whose forecast is zero needs no regressors, but paths pass through it."""
    regressors, steps = dict(panel.regressors), panel.steps
    for name, known in panel.regressors.items():
        gaps = np.isnan(known[:, steps:]) & (shut if len(known) > 1 else shut.all(0))
        if gaps.any():
            carried = carry_forward(torch.from_numpy(known)).numpy()
            regressors[name] = np.hstack(
                [known[:, :steps], np.where(gaps, carried[:, steps:], known[:, steps:])]
            )
    return replace(panel, regressors=regressors)


def look_ahead(panel: Panel, context: Context, request: Request, future: Any) -> Ahead:
    """It checks all that the forecast needs, so call it before a fit, which may take long."""
    series, horizon = len(panel.y), request.horizon
    if series * horizon * (1 + len(request.levels)) > MAX_CELLS:
        raise InputError(
            f"the forecast table would pass the limit of {MAX_CELLS:,} cells; shorten the horizon"
        )
    panel.calendar.check_reach(panel.steps + horizon)
    if future is not None:
        reading = replace(panel.reading, time_column=panel.roles.time, sheet=None)
        future = open_table(future, reading, "the future table")
    future, flagged = split_future(future, panel, context, horizon)
    panel, marked = apply_context(
        with_future(panel, horizon, future), context, horizon, panel.steps
    )
    panel = _without_gaps_when_shut(panel, flagged | marked)
    arguments = regressor_argument(panel.regressors, slice(panel.steps, None))
    with panel.naming_cells(panel.steps, _FUTURE_HINT):
        read_regressors(arguments.get("regressors"), (series, horizon), torch.device("cpu"))
    return Ahead(arguments, flagged | marked)


def summarise(paths: Forecast, levels: Sequence[float], shut: np.ndarray) -> np.ndarray:
    """[mean and each level, series, horizon]"""
    both = by_chunks(paths, lambda chunk, _: torch.cat([chunk.mean[None], chunk.quantile(levels)]))
    return np.where(shut, 0, both.cpu().numpy())


def tabulate(
    panel: Panel, first_step: int, summaries: np.ndarray, levels: Sequence[float]
) -> pl.DataFrame:
    _, series, horizon = summaries.shape
    mean, quantiles = np.split(summaries[:, panel.order].reshape(len(summaries), -1), [1])
    if (quantiles % 1 == 0).all() and np.abs(quantiles).max() < 2**62:
        quantiles = quantiles.astype(np.int64)
    steps = np.arange(horizon)
    return pl.DataFrame(
        {
            "unique_id": panel.ids.gather(panel.order.repeat(horizon)),
            "ds": panel.calendar.times(first_step + steps).gather(np.tile(steps, series)),
            "mean": mean[0],
            **{f"q{level}": values for level, values in zip(levels, quantiles, strict=True)},
        }
    )
