"""What removing each of Auto's members and steps costs, on the windows before the scored ones.

FOLDER is that of `arena`. Each figure is the score without the part, over the score with it.
"""

import argparse
import logging
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import polars as pl
import torch

import gputensor as gt
from bench.accuracy.arena import LEVELS, Task
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.models.auto.filters import hyperparameters
from gputensor.models.auto.filters.weights import Preferences
from gputensor.models.auto.members.changepoint import Change
from gputensor.models.auto.panel import examination, prediction, refit
from gputensor.models.auto.pool import members

TASKS = "car_parts hospital grocery online_retail wikipedia jewelry prescriptions pedestrians"
# The owners of a function, its name, and what becomes of its result.
Removal = tuple[list[Any], str, Callable[[Any], Any]]


def _without_member(name: str, found: members.Members) -> members.Members:
    found.own_shares[..., members.NAMES.index(name)] = 0
    return found


def _no_zero_runs(found: Any) -> Any:
    marks = [torch.zeros_like(one) for one in found[:4]]
    return type(found)(*marks, *(one._replace(chance=0 * one.chance) for one in found[4:]))


def _trusting(counts: Counts) -> Counts:
    return replace(counts, trust=counts.seen)


REMOVALS: dict[str, Removal] = {
    "nothing": ([], "", lambda found: found),
    "`network`": ([refit], "train", lambda _: None),
    **{
        f"`{name}`": ([refit, prediction], "members_of", partial(_without_member, name))
        for name in members.NAMES[2:]
    },
    "Each series' own weights": ([refit], "own_leanings", torch.zeros_like),
    "The changepoint": ([members], "find_change", lambda one: Change(0 * one[0], 1 + 0 * one[0])),
    "The learnt shape": ([hyperparameters], "learn_shape", torch.zeros_like),
    "The panel's choice of filters": (
        [hyperparameters],
        "_preferences",
        lambda one: Preferences.unlearnt(one.filters.device),
    ),
    "Shared seasons": ([refit], "shared_cycles", lambda _: {}),
    "Recent seasons": (
        [refit],
        "cycles_of",
        lambda cycles: [one for one in cycles if not one.name.startswith("recent")],
    ),
    "Outliers' weights in the seasons": ([Counts], "reweighed", _trusting),
    "Runs of zeros": ([examination, prediction], "find_zero_runs", _no_zero_runs),
}


def _losses(task: Task, origin: int) -> np.ndarray:
    """The summed CRPS, and the pinball loss of each series' total at 0.95, over its size."""
    fit = gt.fit(task.between(0, origin), regressors=task.regressors)
    start, stop, y = fit.fit.steps, origin + task.horizon, task.matrix("y", fit.ids)
    known = task.between(start, stop).drop("y") if task.regressors else None
    paths = gt.Forecast(fit.paths(stop - start, future=known).samples[..., origin - start :])
    errors = y[:, origin:stop] - paths.quantile(LEVELS).numpy()
    over = y[:, origin:stop].sum(1) - paths.cumulative().quantile([0.95])[0, :, -1].numpy()
    sizes = 1 + task.horizon * np.nanmean(y[:, :origin], 1)
    each = errors * (LEVELS[:, None, None] - (errors < 0)), over * (0.95 - (over < 0)) / sizes
    return np.array([np.nansum(one) for one in each])


def score(folder: Path, rows: list[dict[str, Any]], removal: str) -> np.ndarray:
    """[task, loss]"""
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    owners, name, change = REMOVALS[removal]

    def changed(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: change(function(*arguments))

    with ExitStack() as patches:
        for owner in owners:
            patches.enter_context(patch.object(owner, name, changed(getattr(owner, name))))
        tasks = [Task.read(folder, row, earlier=True) for row in rows]
        return np.array([sum(_losses(task, one) for one in task.origins) for task in tasks])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=TASKS.split())
    given = parser.parse_args()
    rows = pl.read_csv(given.folder / "tasks.csv").filter(pl.col("task").is_in(given.tasks))
    print("| Without | CRPS | At worst | Loss of the total's 0.95 quantile | At worst |")
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as workers:
        scores = workers.map(partial(score, given.folder, rows.rows(named=True)), REMOVALS)
        whole = next(scores)
        for removal, found in zip([*REMOVALS][1:], scores, strict=True):
            cells = []
            for ratios in (found / whole).T:
                mean, worst = np.exp(np.log(ratios).mean()), rows["task"][int(ratios.argmax())]
                cells.append(f"{mean:.3f} | {ratios.max():.3f}, `{worst}`")
            print(f"| {removal} | {' | '.join(cells)} |", flush=True)
