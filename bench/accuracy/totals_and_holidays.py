"""What a planner asks of real panels: whether totals are calibrated, and whether holidays help.

FOLDER is that of `accuracy arena`, whose windows these are.
"""

import argparse
import logging
from pathlib import Path
from typing import Any

import polars as pl

import gputensor as gt
from bench.accuracy.arena import Task, score

TOTALS = {"m5": "store", "pasta": "brand"}
HOLIDAY_TASKS = "us_births", "bikes", "m5", "grocery"
LEAD_TIME = 14


def coverage(folder: Path, row: dict[str, Any], task: Task, windows: int, **options: Any) -> None:
    """Of 90% intervals, by randomised PITs. The windows end with the task's last."""
    column = TOTALS[row["task"]]
    labels = pl.read_csv(folder / "data" / f"{row['task']}.csv.gz", columns=["unique_id", column])
    frame = task.between(0, task.origins[-1] + task.horizon).join(labels.unique(), "unique_id")
    options |= {"regressors": task.regressors, "totals": [column, "all"], "windows": windows}
    daily = gt.backtest(frame, gt.Auto(), horizon=task.horizon, **options)
    summed = gt.backtest(
        frame,
        gt.Auto(),
        horizon=LEAD_TIME,
        step=task.horizon,
        accumulate=True,
        by="horizon",
        **options,
    ).filter(horizon=LEAD_TIME)
    for level in ("series", column, "all"):
        cells = (one.filter(level=level).select("pit90", "cells").row(0) for one in (daily, summed))
        shown = " | ".join(f"{share:.3f} of {count:,}" for share, count in cells)
        print(f"| `{row['task']}` | {level} | {shown} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("what", choices=["totals", "holidays"])
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--earlier", action="store_true", help="windows before the scored ones")
    parser.add_argument("--windows", type=int, help="for totals, in place of the task's number")
    parser.add_argument("--group", action="store_true", help="the column groups the series too")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = {one["task"]: one for one in pl.read_csv(given.folder / "tasks.csv").rows(named=True)}
    for name in given.tasks or (TOTALS if given.what == "totals" else HOLIDAY_TASKS):
        task = Task.read(given.folder, rows[name], earlier=given.earlier)
        if given.what == "totals":
            windows = given.windows or len(task.origins)
            group = [TOTALS[name]] if given.group else []
            coverage(given.folder, rows[name], task, windows, group=group)
        else:
            plain, told = (score(task, gt.Auto(), holidays=one)[0] for one in (None, "US"))
            print(f"| `{name}` | {plain:.4f} | {told:.4f} | {told / plain - 1:+.1%} |", flush=True)
