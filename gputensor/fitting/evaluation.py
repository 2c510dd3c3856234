"""The scores of some models on a panel's last windows."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor import scores
from gputensor.fitting.horizon import summarise, tabulate
from gputensor.fitting.table_job import group_argument
from gputensor.models.inputs.protocols import Model, accepts
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions.forecast import Forecast
from gputensor.models.predictions.rolling import Window, origins, rolling_fits
from gputensor.models.running.progress import Progress, reporting
from gputensor.tables.panel.panel import Panel

Grouping = Literal["series", "horizon", "window"]
BANDS = (0.05, 0.25, 0.75, 0.95)
# Of a cell, what is no score: its randomised PIT, and the forecast chance of a count above zero.
_DETAILS = ("pit", "positive")


class Origins(NamedTuple):
    horizon: int
    windows: int
    step: int | None
    samples: int


def _score_chunk(
    paths: Forecast, y: Tensor, history: Tensor, seed: int | None
) -> dict[str, Tensor]:
    """Every score of every cell, each point score at its own optimum; and `_DETAILS`."""
    pit = scores.randomized_pit(paths, y, seed=seed)
    return {
        "crps": scores.crps(paths, y),
        "rps": scores.rps(paths, y),
        "rmse": (paths.mean - y).square(),
        "smse": scores.scaled_squared_error(paths.mean, y, history),
        "mad": scores.absolute_error(paths.quantile(0.5), y),
        "mre": scores.relative_error(scores.relative_error_point(paths), y),
        "ape": scores.ape(scores.minus_one_median(paths), y),
        "zape": scores.zape(scores.zape_point(paths), y),
        "central90": scores.central_coverage(paths, y, 0.9),
        "hpd90": scores.hpd_coverage(paths, y, 0.9),
        "pit90": ((pit > 0.05) & (pit < 0.95)).double().masked_fill(y.isnan(), torch.nan),
        "pit": pit,
        "positive": paths.exceedance(0).double(),
    }


def _score_window(window: Window, history: Tensor, seed: int | None) -> dict[str, Tensor]:
    """[series, horizon] scores. A series that has not started is not scored."""
    y = window.observed.masked_fill(history.isnan().all(1, keepdim=True), torch.nan)
    chunks = [
        _score_chunk(
            paths,
            y[rows],
            history[rows],
            None if seed is None else hash((seed, window.origin, rows.start)) % 2**63,
        )
        for rows, paths in window.forecast.chunks()
    ]
    log_score = scores.log_score(window.marginals, y) if window.marginals else y * torch.nan
    return {"log_score": log_score} | {
        name: torch.cat([c[name] for c in chunks]) for name in chunks[0]
    }


class Evaluation:
    """runs: by label, each model and its fit options. detailed: keep what a report shows.

    That is of the first model: the `details` of its cells, and its last window's `fit` and `bands`.
    """

    def __init__(
        self,
        panel: Panel,
        runs: Mapping[str, tuple[Model, dict[str, Any]]],
        plan: Origins,
        options: RunOptions,
        detailed: bool,
    ) -> None:
        self.panel, self.plan, self.options, self.detailed = panel, plan, options, detailed
        self.starts = origins(panel.steps, plan.horizon, plan.windows, plan.step)
        self.details: list[Tensor] = []  # by window: [PIT, chance or count; series, horizon]
        self.fit: Any = None
        self.bands = pl.DataFrame()
        self._names: list[str] = []
        self._totals: dict[str, list[tuple[Tensor, Tensor]]] = {name: [] for name in runs}
        grouped = any(accepts(model.fit, "groups") for model, _ in runs.values())
        with panel.naming_cells():  # every model checks the data before the first one starts
            self._y = options.read(panel.y, "real")
            self._runs = {name: self._start(name, *run, grouped) for name, run in runs.items()}

    def _start(
        self, name: str, model: Model, extra: dict[str, Any], grouped: bool
    ) -> Iterator[tuple[Window, Any]]:
        panel = self.panel
        if accepts(model.fit, "groups") or not grouped:
            extra = extra | group_argument(model, panel)
        columns = {key: column[:, : panel.steps] for key, column in panel.regressors.items()}
        if columns and not accepts(model.fit, "regressors"):
            logging.getLogger("gputensor").warning("%s runs without the regressors", name)
            columns = {}
        return rolling_fits(self._y, model, *self.plan, columns, extra, self.options)

    def run(self, progress: Progress) -> None:
        windows = len(self.starts)
        with reporting(progress, "backtesting") as report, self.panel.naming_cells():
            for place, (name, run) in enumerate(self._runs.items()):
                for window, fit in run:
                    cells = _score_window(window, self._y[:, : window.origin], self.options.seed)
                    details = [cells.pop(key) for key in _DETAILS]
                    self._add(name, cells)
                    if self.detailed and not place:
                        self._keep(window, fit, details, cells["crps"].isnan())
                    report(place * windows + len(self._totals[name]), len(self._runs) * windows)

    def _add(self, name: str, cells: Mapping[str, Tensor]) -> None:
        """[sum or number, score, series or horizon] of the scores that are defined."""
        self._names, values = list(cells), torch.stack(list(cells.values()))
        both = torch.stack([values.masked_fill(values.isnan(), 0), (~values.isnan()).double()])
        self._totals[name].append((both.sum(3).cpu(), both.sum(2).cpu()))

    def _keep(self, window: Window, fit: Any, details: list[Tensor], unscored: Tensor) -> None:
        self.details.append(
            torch.stack([*details, window.observed]).masked_fill(unscored, torch.nan).cpu()
        )
        if window.origin == self.starts[-1]:
            summaries = summarise(window.forecast, BANDS, np.zeros(1, bool))
            self.fit, self.bands = fit, tabulate(self.panel, window.origin, summaries, BANDS)

    def _keys(self, by: Grouping | None) -> dict[str, pl.Series]:
        if by == "series":
            return {"unique_id": self.panel.ids.gather(self.panel.order)}
        if by == "window":
            return {"cutoff": self.panel.calendar.times(np.array(self.starts) - 1)}
        return {"horizon": pl.Series(np.arange(1, self.plan.horizon + 1))} if by else {}

    def table(self, by: Grouping | None) -> pl.DataFrame:
        """A row of mean scores for each model, and with `by` for each of its groups."""
        results = []
        for name, windows in self._totals.items():
            each = torch.stack([totals[by != "series"] for totals in windows], 3).numpy()
            totals = each.sum(2 if by == "window" else 3)
            totals = totals[..., self.panel.order] if by == "series" else totals
            sums, counts = totals if by else totals.sum(2, keepdims=True)
            means = dict(zip(self._names, sums / np.where(counts > 0, counts, np.nan), strict=True))
            cells = counts[self._names.index("crps")].astype(np.int64)
            results.append(
                pl.DataFrame(
                    {"model": [name] * len(cells), **self._keys(by), "cells": cells, **means}
                )
            )
        return (
            pl.concat(results)
            .with_columns(pl.col("rmse").sqrt())
            .with_columns(pl.col(self._names).fill_nan(None))
        )
