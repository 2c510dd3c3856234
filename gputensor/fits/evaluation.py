"""The scores of some models on a panel's last windows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor import scores
from gputensor.fits.sums import Sums, groupings
from gputensor.fits.table_job import own_part, series_processes
from gputensor.fits.table_paths import followed_by, summarise, tabulate
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import logger
from gputensor.models.contract import Model, check_inputs
from gputensor.models.execution.process_group import ProcessGroup, current_process_group
from gputensor.models.execution.progress import Progress, reporting
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import Forecast, Paths, paths_of
from gputensor.models.predictions.marginals import pit_uniforms, pits_at
from gputensor.models.rolling_origins import Origins, Window, origins, rolling_fits
from gputensor.tables.panel.context import with_events
from gputensor.tables.panel.grid import Wanted
from gputensor.tables.panel.panel import Panel

Grouping = Literal["series", "horizon", "window"]
BANDS = (0.05, 0.25, 0.75, 0.95)
# Of a cell, what is no score: its randomised PIT, and the forecast chance of a count above zero.
_DETAILS = ("pit", "positive")


def _score_chunk(
    paths: Forecast, y: Tensor, history: Tensor, uniforms: Tensor
) -> dict[str, Tensor]:
    """Every score of every cell, each point score at its own optimum; and `_DETAILS`."""
    pit = pits_at(paths, y, uniforms)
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


def _scored_counts(window: Window, history: Tensor) -> Tensor:
    """A series that has not started is not scored."""
    return window.observed.masked_fill(history.isnan().all(1, keepdim=True), torch.nan)


def _score_window(window: Window, history: Tensor, uniforms: Tensor) -> dict[str, Tensor]:
    """[series, horizon] scores. uniforms: for the PITs, one for each cell."""
    y = _scored_counts(window, history)
    chunks = [
        _score_chunk(paths, y[rows], history[rows], uniforms[rows])
        for rows, paths in window.forecast.chunks()
    ]
    log_score = y * torch.nan
    if window.marginals:  # a total has none
        series = slice(window.marginals.batch_shape[0])
        log_score[series] = scores.log_score(window.marginals, y[series])
    joined = {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return {"log_score": log_score} | joined


class Evaluation:
    """runs: by label, each model and its fit options. detailed: keep what a report shows.

    That is of the first model: the `details` of its cells, and its last window's `fit` and `bands`.
    Processes may share a model's fits, but each of them holds the whole panel.
    """

    def __init__(
        self,
        panel: Panel,
        wanted: Wanted,
        runs: Mapping[str, tuple[Model, dict[str, Any]]],
        plan: Origins,
        options: RunOptions,
        detailed: bool,
    ) -> None:
        self.panel, self.plan, self.options, self.detailed = panel, plan, options, detailed
        self._context, self._sums = wanted.context, Sums.of(panel, plan.totals)
        self.starts = origins(panel.steps, plan.horizon, plan.windows, plan.step)
        self.details: list[Tensor] = []  # by window: [PIT, chance or count; series, horizon]
        self.fit: Any = None
        self.bands = pl.DataFrame()
        self._names: list[str] = []
        self._totals: dict[str, list[tuple[Tensor, Tensor]]] = {name: [] for name in runs}
        self._by_series = {
            name: series_processes(model, wanted, len(panel.y)) for name, (model, _) in runs.items()
        }
        grouped = any("groups" in traits_of(model).inputs for model, _ in runs.values())
        with panel.naming_cells():  # every model checks the data before the first one starts
            self._y = options.read(panel.y, "real")
            self._runs = {name: self._start(name, *run, grouped) for name, run in runs.items()}

    def _start(
        self, name: str, model: Model, extra: dict[str, Any], grouped: bool
    ) -> Iterator[tuple[Window, Any]]:
        traits, processes = traits_of(model), self._by_series[name]
        whole = with_events(self.panel, self._context, self.panel.steps, traits.inputs)
        panel = own_part(whole, processes)
        if processes.size > 1:  # all must refuse a bad count, not its owner alone
            self.options.read(self._y, traits.support)
        y = self._y[processes.share(len(self._y))]
        batch = panel.batch.during(slice(panel.steps)).with_counts(y)
        if not grouped:
            check_inputs(model, groups=bool(batch.groups))
        if "groups" not in traits.inputs:
            batch = replace(batch, groups={})
        if batch.regressors and "regressors" not in traits.inputs:
            logger.warning("%s runs without the regressors", name)
            batch = replace(batch, regressors={})
        if traits.is_own and not traits.by_series:  # it shares out its own work, such as chains
            processes = current_process_group()
        options = replace(self.options, processes=processes)
        labels = groupings(panel, self.plan.totals)
        return rolling_fits(batch, model, self.plan, extra, options, labels)

    @property
    def _levels(self) -> dict[str, slice]:
        """The rows of the series, and of each column's totals."""
        series, levels = len(self._y), self._sums.levels.items()
        shifted = {name: slice(series + rows.start, series + rows.stop) for name, rows in levels}
        return {"series": slice(0, series)} | shifted

    def _summed(self, window: Window, processes: ProcessGroup) -> tuple[Window, Tensor]:
        """With the totals asked for, and the history. A total is over the cells that are scored."""
        share, plan = processes.share(len(self._y)), self.plan
        history = self._y[share, : window.origin]
        sums = replace(self._sums, members=self._sums.members[:, share])
        if not (plan.accumulate or plan.totals):
            return window, history
        y = _scored_counts(window, history)
        paths, scored, (series, horizon) = paths_of(window.forecast), ~y.isnan(), y.shape

        def over_time(values: Tensor) -> Tensor:
            return repeatable.cumsum(values, -1) if plan.accumulate else values

        def own(rows: slice) -> Tensor:
            return over_time(paths.draw(rows).double() * scored[rows])

        def with_totals(values: Tensor) -> Tensor:
            both = torch.stack([values.nan_to_num(), ~values.isnan()], 1)
            added = sums.add(sums.blank(both.shape[1:], y.device), slice(None), both)
            total, count = processes.total(added).unbind(1)
            return torch.cat([values, total.masked_fill(count == 0, torch.nan)])

        totals = sums.blank((horizon, plan.samples), y.device)
        for rows in paths.chunks if len(sums) else ():
            sums.add(totals, rows, own(rows).permute(1, 2, 0))
        totals = processes.total(totals)
        chunks = [*paths.chunks, slice(series, series + len(sums))] if len(sums) else paths.chunks
        summed = Paths(
            draw=lambda rows: own(rows) if rows.start < series else totals.permute(2, 0, 1),
            shape=(plan.samples, series + len(sums), horizon),
            chunks=chunks,
            device=y.device,
        )
        observed = with_totals(y)
        observed = over_time(observed.nan_to_num()).masked_fill(observed.isnan(), torch.nan)
        marginals = None if plan.accumulate else window.marginals
        return Window(window.origin, Forecast(summed), marginals, observed), with_totals(history)

    def _scored(self, window: Window, processes: ProcessGroup) -> dict[str, Tensor]:
        """Of all processes' series, and then of the totals."""
        series, seed = len(self._y), self.options.seed
        seed = None if seed is None else hash((seed, window.origin)) % 2**63
        every = pit_uniforms((series + len(self._sums), self.plan.horizon), seed, self._y)
        uniforms = torch.cat([every[processes.share(series)], every[series:]])
        cells, own = _score_window(*self._summed(window, processes), uniforms), len(window.observed)
        return {
            name: torch.cat([processes.join(score[:own]), score[own:]])
            for name, score in cells.items()
        }

    def run(self, progress: Progress) -> None:
        windows = len(self.starts)
        with reporting(progress, "backtesting") as report, self.panel.naming_cells():
            for position, (name, run) in enumerate(self._runs.items()):
                for window, fit in run:
                    cells = self._scored(window, self._by_series[name])
                    details = [cells.pop(key) for key in _DETAILS]
                    self._add(name, cells)
                    if self.detailed and not position:
                        self._keep(window, fit, details, cells["crps"].isnan())
                    report(position * windows + len(self._totals[name]), len(self._runs) * windows)

    def _add(self, name: str, cells: Mapping[str, Tensor]) -> None:
        """[sum or number, score, row] and [..., level, horizon], of the scores that are defined."""
        self._names, values = list(cells), torch.stack(list(cells.values()))
        both = torch.stack([values.masked_fill(values.isnan(), 0), (~values.isnan()).double()])
        by_level = torch.stack([both[:, :, rows].sum(2) for rows in self._levels.values()], 2)
        self._totals[name].append((both.sum(3).cpu(), by_level.cpu()))

    def _keep(self, window: Window, fit: Any, details: list[Tensor], unscored: Tensor) -> None:
        series = slice(len(self._y))
        kept = torch.stack([*(one[series] for one in details), window.observed])
        self.details.append(kept.masked_fill(unscored[series], torch.nan).cpu())
        if window.origin == self.starts[-1]:
            panel, order = self.panel, self.panel.order
            times = panel.calendar.times(window.origin + np.arange(self.plan.horizon))
            summaries = summarise(window.forecast, BANDS)[:, order]
            self.fit, self.bands = fit, tabulate(panel.ids.gather(order), times, summaries, BANDS)

    def _keys(self, by: Grouping | None, level: str) -> dict[str, pl.Series]:
        if by == "series":
            ids = followed_by(self.panel.ids.gather(self.panel.order), self._sums.ids)
            return {"unique_id": ids[self._levels[level]]}
        if by == "window":
            return {"cutoff": self.panel.calendar.times(np.array(self.starts) - 1)}
        return {"horizon": pl.Series(np.arange(1, self.plan.horizon + 1))} if by else {}

    def _means(self, name: str, level: str, by: Grouping | None) -> pl.DataFrame:
        if by == "series":
            totals = np.sum([one[0].numpy() for one in self._totals[name]], 0)
            totals = totals[..., self.panel.order if level == "series" else self._levels[level]]
        else:
            position = list(self._levels).index(level)
            each = np.stack([one[1][:, :, position].numpy() for one in self._totals[name]], 3)
            totals = each.sum(2 if by == "window" else 3)
        sums, counts = totals if by else totals.sum(2, keepdims=True)
        means = dict(zip(self._names, sums / np.where(counts > 0, counts, np.nan), strict=True))
        cells = counts[self._names.index("crps")].astype(np.int64)
        labels = {"model": name, "level": level} if self.plan.totals else {"model": name}
        keys = {key: [value] * len(cells) for key, value in labels.items()}
        return pl.DataFrame({**keys, **self._keys(by, level), "cells": cells, **means})

    def table(self, by: Grouping | None, *, totals: bool = False) -> pl.DataFrame:
        """A row of mean scores for each model, and with `by` for each of its groups.

        totals: whether each level of them has its rows too.
        """
        levels = list(self._levels)[: None if totals else 1]
        means = pl.concat(self._means(name, level, by) for name in self._totals for level in levels)
        means = means.with_columns(pl.col("rmse").sqrt())
        return means.with_columns(pl.col(self._names).fill_nan(None))
