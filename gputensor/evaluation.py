"""Score models on a table, from a rolling origin."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor import scores
from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.checks import listed
from gputensor.models.forecast import Forecast
from gputensor.models.progress import Progress, reporting
from gputensor.models.protocols import Model, accepts, check_fit_options
from gputensor.models.rolling import Window, origins, rolling_forecasts
from gputensor.table_job import group_argument, open_panel, suit_to, table_options
from gputensor.tables.context import Context, apply_context, read_groups
from gputensor.tables.frames import to_frame
from gputensor.tables.panel import Panel
from gputensor.tables.roles import Names

Grouping = Literal["series", "horizon", "window"]


def _score_chunk(
    paths: Forecast, y: Tensor, history: Tensor, seed: int | None
) -> dict[str, Tensor]:
    """Every score of every cell, each point score at its own optimal point forecast."""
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


def _totals(cells: Mapping[str, Tensor], by: Grouping | None) -> Tensor:
    """[2, score, group]: the sum and the number of the defined scores in each group."""
    values = torch.stack(list(cells.values()))
    both = torch.stack([values.masked_fill(values.isnan(), 0), (~values.isnan()).double()])
    if by in ("series", "horizon"):
        return both.sum(3 if by == "series" else 2)
    return both.sum((2, 3))[..., None]


def _tabulate(names: Sequence[str], totals: Sequence[Tensor], by: Grouping | None) -> pl.DataFrame:
    sums, counts = (
        torch.cat(list(totals), -1) if by == "window" else torch.stack(list(totals)).sum(0)
    )
    means = dict(zip(names, (sums / counts).cpu().numpy(), strict=True))
    cells = counts[names.index("crps")].long().cpu().numpy()
    return (
        pl.DataFrame({"cells": cells, **means}).with_columns(pl.col("rmse").sqrt()).fill_nan(None)
    )


def _group_column(
    panel: Panel, starts: range, horizon: int, by: Grouping | None
) -> dict[str, pl.Series]:
    if by == "series":
        return {"unique_id": panel.ids}
    if by == "window":
        return {"cutoff": panel.calendar.times(np.array(starts) - 1)}
    return {"horizon": pl.Series(np.arange(1, horizon + 1))} if by else {}


def _label(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    labelled, seen = {}, Counter[str]()
    for model in listed(models):
        name = type(model).__name__
        seen[name] += 1
        labelled[name if seen[name] == 1 else f"{name} {seen[name]}"] = model
    return labelled


def _share_out(
    options: Mapping[str, Any] | None, models: Mapping[str, Model]
) -> dict[str, dict[str, Any]]:
    """The options that each model has. One that none has is an error."""
    first = next(iter(models.values()))
    given = options if isinstance(options, Mapping) else check_fit_options(first, options)
    shares = {
        label: {name: value for name, value in given.items() if accepts(model.fit, name)}
        for label, model in models.items()
    }
    check_fit_options(first, dict.fromkeys(set(given).difference(*shares.values())))
    return shares


def backtest(
    frame: Any,
    models: Model | Sequence[Model] | Mapping[str, Model],
    *,
    horizon: int,
    windows: int = 4,
    step: int | None = None,
    by: Grouping | None = None,
    samples: int = 1000,
    regressors: Sequence[str] = (),
    group: str | Sequence[str] = (),
    holidays: str | None = None,
    unavailable: str | None = None,
    closed: Any = (),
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
    """Score models on the table's last `windows` stretches of `horizon` steps, `step` apart.

    Returns the same kind of frame, with a row of mean scores for each model; `by` splits it by
    "series", "horizon" or "window". A mapping names the models. Each of `fit_options` goes to the
    models that have it. Other options are `forecast`'s.
    """
    if by not in (None, "series", "horizon", "window"):
        raise InputError(f"by must be 'series', 'horizon' or 'window', not {by!r}")
    options = table_options(device, dtype, backend, seed)
    names = Names(id_column, time_column, value_column)
    context = Context(group, holidays, unavailable, closed)
    table, panel = open_panel(frame, names, regressors, freq, context=context)
    panel, _ = apply_context(table, panel, context, 0)
    starts = origins(panel.y.shape[1], horizon, windows, step)
    labelled = {name: suit_to(model, panel) for name, model in _label(models).items()}
    if not labelled:
        raise InputError("there is no model to backtest")
    extras, groups = _share_out(fit_options, labelled), read_groups(table, panel, context)
    grouped = [name for name, model in labelled.items() if accepts(model.fit, "groups")]
    for name in grouped or labelled:
        extras[name] |= group_argument(labelled[name], groups)
    runs = {}
    with panel.naming_cells():  # every model checks the data before the first one starts
        y = options.read(panel.y, "real")
        for name, model in labelled.items():
            columns = {key: column[:, : y.shape[1]] for key, column in panel.regressors.items()}
            if columns and not accepts(model.fit, "regressors"):
                logging.getLogger("gputensor").warning("%s runs without the regressors", name)
                columns = {}
            runs[name] = rolling_forecasts(
                y, model, horizon=horizon, windows=windows, step=step, samples=samples,
                regressors=columns, fit_options=extras[name], **options.as_arguments(),
            )  # fmt: skip

    results: list[pl.DataFrame] = []
    with reporting(progress, "backtesting") as report, panel.naming_cells():
        for name, run in runs.items():
            totals = []
            for window in run:
                cells = _score_window(window, y[:, : window.origin], seed)
                totals.append(_totals(cells, by))
                report(len(results) * windows + len(totals), len(runs) * windows)
            keys = _group_column(panel, starts, horizon, by)
            means = _tabulate(list(cells), totals, by)
            results.append(pl.DataFrame({"model": [name] * len(means), **keys, **means.to_dict()}))
    return to_frame(pl.concat(results), table)
