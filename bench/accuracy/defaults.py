"""Every model at its defaults on real data: R-hat, coverage and CRPS over held-out steps."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import gputensor as gt
from bench.accuracy.false_alarms import Warnings
from bench.common import grocery_counts

SEASONAL = "Auto", "MultiScale", "DCMM", "PoissonDGLM", "BLRHS"
MODELS = "Empirical", *SEASONAL, "PGDS", "BTF", "PAR", "INAR", "PYINAR"
# The season and the horizon of each data set.
TASKS = {"burglary": (12, 24), "grocery": (7, 28), "flu": (52, 8), "car_parts": (12, 12)}


def counts(folder: Path, task: str) -> np.ndarray:
    """All 36 areas; every tenth item; the first 5 states; every 60th of the complete parts."""
    if task == "grocery":
        return grocery_counts()[::10].numpy()
    name = {"burglary": "pittsburgh_burglary", "flu": "flu_us_states"}.get(task, task)
    table = pl.read_csv(folder / f"{name}.csv", infer_schema_length=None)
    y = table.select(pl.exclude("month", "week")).to_numpy().T.astype(float)
    return {"flu": y[:5], "car_parts": y[~np.isnan(y).any(1)][::60]}.get(task, y)


def judged_rhat(fit: Any) -> str:
    """The largest among the predictions, or among the parameters where those are identified."""
    if not hasattr(fit, "summary"):
        return ""
    summary = fit.summary()
    predictions = [name.startswith(("predicted", "fitted")) for name in summary.names]
    others = [not name.startswith("dispersion") for name in summary.names]
    return f"{summary.rhat[predictions if any(predictions) else others].max():.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS))
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--earlier", type=int, default=0, help="windows before the last")
    given, warnings = parser.parse_args(), Warnings()
    print("| Data | Model | R-hat | Central PITs | CRPS | Warnings | Seconds |")
    for task in given.tasks:
        y, (season, horizon) = counts(given.data, task), TASKS[task]
        y = y[:, : y.shape[1] - given.earlier * horizon]
        for name in given.models:
            model = getattr(gt, name)(**({"seasons": (season,)} if name in SEASONAL else {}))
            began = time.perf_counter()
            fit = model.fit(y[:, :-horizon], seed=0)
            seconds, paths = time.perf_counter() - began, fit.forecast(horizon, seed=0)
            pit = gt.scores.randomized_pit(paths, y[:, -horizon:], seed=0)
            central = ((pit > 0.05) & (pit < 0.95)).double().mean()
            crps, said = gt.scores.crps(paths, y[:, -horizon:]).mean(), warnings.taken()
            print(
                f"| {task} | `{name}` | {judged_rhat(fit)} | {central:.2f} | {crps:.4g} | "
                f"{len(said)} | {seconds:.0f} |",
                *(f"\n    {message}" for message in said),
                flush=True,
            )
