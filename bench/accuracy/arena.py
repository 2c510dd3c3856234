"""The default forecaster on real panels, beside the recorded scores of its rivals.

FOLDER has tasks.csv (the protocols), peers.csv (the rivals' CRPS) and data/TASK.csv.gz.
"""

import argparse
import logging
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import gputensor as gt

LEVELS = np.arange(1, 10) / 10


class Task(NamedTuple):
    frame: pl.DataFrame  # every series at every time, sorted
    regressors: list[str]
    horizon: int
    origins: list[int]

    @classmethod
    def read(cls, folder: Path, row: dict[str, Any], *, earlier: bool = False) -> "Task":
        regressors = (row["regressors"] or "").split()
        types = {"unique_id": pl.String} | dict.fromkeys(["y", *regressors], pl.Float64)
        file = folder / "data" / f"{row['task']}.csv.gz"
        given = pl.read_csv(file, schema_overrides=types, try_parse_dates=True).select("ds", *types)
        ids, times = (given.select(key).unique() for key in ("unique_id", "ds"))
        frame = ids.join(times, how="cross").join(given, ["unique_id", "ds"], "left")
        filled = pl.col(regressors).forward_fill().backward_fill().over("unique_id")
        horizon, span = row["horizon"], row["step"] * (row["windows"] - 1)
        last = len(times) - horizon - (span + horizon if earlier else 0)
        origins = [one for one in range(last - span, last + 1, row["step"]) if one >= horizon]
        return cls(frame.sort("unique_id", "ds").with_columns(filled), regressors, horizon, origins)

    def matrix(self, column: str, ids: list[str]) -> np.ndarray:
        """[series, time], in the order of `ids`."""
        own = self.frame["unique_id"].unique(maintain_order=True).to_list()
        positions = {name: position for position, name in enumerate(own)}
        return self.frame[column].to_numpy().reshape(len(own), -1)[[positions[one] for one in ids]]

    def between(self, start: int, stop: int) -> pl.DataFrame:
        times = self.frame["ds"].unique().sort()
        return self.frame.filter(pl.col("ds").is_between(times[start], times[stop - 1]))


def score_window(task: Task, fit: gt.TableFit, origin: int) -> np.ndarray:
    """The summed loss, the summed count, the cells with a central PIT, and all cells."""
    # A fit ends with its last count, which may lie before the origin.
    start, stop = fit.fit.steps, origin + task.horizon
    y = task.matrix("y", fit.ids)[:, origin:stop]
    known = task.between(start, stop).drop("y") if task.regressors else None
    paths = fit.paths(stop - start, future=known)
    paths = gt.Forecast(paths.samples[..., origin - start :])
    errors, levels = y - paths.quantile(LEVELS).numpy(), LEVELS[:, None, None]
    loss = 2 * (errors * (levels - (errors < 0))).mean(0)
    pit = gt.scores.randomized_pit(paths, y, seed=origin).numpy()
    return np.array(
        [np.nansum(loss), np.nansum(y), (abs(pit - 0.5) < 0.45).sum(), np.isfinite(y).sum()]
    )


def score(task: Task, model: gt.Auto, **options: Any) -> tuple[float, float]:
    """The CRPS over the sum of the counts, and the share of PITs in (0.05, 0.95)."""
    options |= {"regressors": task.regressors}
    fits = (gt.fit(task.between(0, one), model, **options) for one in task.origins)
    loss, total, inside, cells = sum(
        map(score_window, [task] * len(task.origins), fits, task.origins)
    )
    return loss / total, inside / cells


def score_updates(task: Task, model: gt.Auto, steps: int) -> float:
    """The CRPS of fits that got their last steps one at a time."""
    totals = np.zeros(4)
    for origin in task.origins:
        fit = gt.fit(task.between(0, origin - steps), model, regressors=task.regressors)
        for step in range(origin - steps, origin):
            fit = fit.update(task.between(step, step + 1))
        totals += score_window(task, fit, origin)
    return totals[0] / totals[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--earlier", action="store_true", help="windows before the scored ones")
    parser.add_argument("--no-network", action="store_true")
    parser.add_argument("--updates", type=int, help="also score fits that were updated so often")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    model, ratios = gt.Auto(network=not given.no_network), []
    peers = pl.read_csv(given.folder / "peers.csv").sort("crps")
    print("| Task | CRPS | Best rival | Ratio | Central PITs | Seconds |")
    for row in pl.read_csv(given.folder / "tasks.csv").rows(named=True):
        if given.tasks and row["task"] not in given.tasks:
            continue
        task, start = Task.read(given.folder, row, earlier=given.earlier), time.perf_counter()
        crps, inside = score(task, model)
        rival = "| |"
        if not given.earlier:
            peer, best = peers.filter(task=row["task"]).select("peer", "crps").row(0)
            ratios.append(crps / best)
            rival = f"| {peer}, {best:.4f} | {ratios[-1]:.3f}"
        seconds = time.perf_counter() - start
        print(
            f"| `{row['task']}` | {crps:.4f} {rival} | {inside:.3f} | {seconds:.0f} |", flush=True
        )
        if given.updates:
            print(f"updated over fresh: {score_updates(task, model, given.updates) / crps:.4f}")
    if ratios:
        print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.3f}")
