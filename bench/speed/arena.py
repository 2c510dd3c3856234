"""The default job's time beside AutoETS's and LightGBM's, each on one thread."""

import argparse
import logging
from functools import partial
from pathlib import Path

import polars as pl
import torch

import gputensor as gt
from bench.accuracy.arena import LEVELS, Task
from bench.common import ask_peer, seconds

ETS_SERIES = 60


def forecast(task: Task) -> None:
    origin = task.origins[-1]
    known = task.between(origin, origin + task.horizon).drop("y") if task.regressors else None
    gt.forecast(
        task.between(0, origin),
        horizon=task.horizon,
        quantiles=LEVELS.tolist(),
        regressors=task.regressors,
        future=known,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rivals", type=Path, required=True, help="a Python that has them")
    parser.add_argument("--tasks", nargs="+", default=["hospital", "grocery", "m5"])
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    rows = pl.read_csv(given.folder / "tasks.csv").filter(pl.col("task").is_in(given.tasks))
    tasks = {row["task"]: Task.read(given.folder, row) for row in rows.rows(named=True)}
    forecast(next(iter(tasks.values())))  # it loads the kernels
    print("| Task | Auto | AutoETS | LightGBM |")
    for name, task in tasks.items():
        request = {"folder": str(given.folder), "task": name, "origin": task.origins[-1]}
        own = seconds(partial(forecast, task))
        theirs = ask_peer(given.rivals, "rivals", "speed", request | {"series": ETS_SERIES})
        print(
            f"| `{name}` | {own:.1f} | {theirs['AutoETS']:.1f} | {theirs['LightGBM']:.1f} |",
            flush=True,
        )
