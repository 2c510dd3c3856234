"""BLRHS with no settings: imputing metro passengers and car parts, and forecasting taxi trips."""

import argparse
import time
from pathlib import Path

import numpy as np
import polars as pl
import torch

import gputensor as gt

WEEK = 168


def metro(folder: Path, whole_days: bool) -> None:
    """Zeros are missing, and not scored. The fit never sees a scored cell."""
    counts = np.load(folder / "hangzhou_metro.npz")["counts"].astype(float)
    shape = (*counts.shape[:2], 1) if whole_days else counts.shape
    kept = (np.random.RandomState(1000).rand(*shape) > 0.4) & (counts > 0)
    fit = gt.BLRHS().fit(np.where(kept, counts, np.nan), seed=0)
    scored = ~kept & (counts > 0)
    truth, errors = counts[scored], (fit.impute().numpy() - counts)[scored]
    low, high = fit.impute(quantiles=[0.05, 0.95]).numpy()[:, scored]
    print(
        f"{'whole days' if whole_days else 'random'}: rank {fit.rank}, "
        f"a = {fit.prior_strength:.3g}; "
        f"RMSE {np.sqrt(np.mean(errors**2)):.1f}, MAPE {np.mean(np.abs(errors) / truth):.3f}, "
        f"90% intervals cover {np.mean((low <= truth) & (truth <= high)):.3f}"
    )
    days = np.nonzero(scored)[0] * counts.shape[1] + np.nonzero(scored)[1]
    worst = np.bincount(days, errors**2).argmax()
    print(
        f"  without the worst station-day, {divmod(int(worst), counts.shape[1])}: "
        f"RMSE {np.sqrt(np.mean(errors[days != worst] ** 2)):.1f}"
    )


def car_parts(folder: Path) -> None:
    """The first 400 parts that have no gap of their own."""
    counts = pl.read_csv(folder / "car_parts.csv", infer_schema_length=None).drop("month")
    counts = counts.to_numpy().T.astype(float)
    counts = counts[~np.isnan(counts).any(1)][:400]
    for share in (0.3, 0.6):
        for name, model in (("BLRHS", gt.BLRHS()), ("paper", gt.BLRHS.paper())):
            totals = []
            for seed in range(10):
                hidden = np.random.default_rng(seed).random(counts.shape) < share
                filled = model.fit(np.where(hidden, np.nan, counts), seed=seed).impute().numpy()
                totals.append([filled[hidden].sum(), counts[hidden].sum()])
            imputed, true = np.array(totals).T
            print(
                f"{share:.0%} hidden, {name}: imputed over true totals "
                f"{imputed.sum() / true.sum():.3f}; by mask {np.sort(imputed / true).round(2)}"
            )


def taxi(folder: Path) -> None:
    counts = torch.tensor(np.load(folder / "nyc_taxi.npz")["counts"]).double()
    past, last = counts[..., :-WEEK], counts[..., -WEEK:].flatten(0, 1)
    fit = gt.BLRHS(seasons=(24, 7)).fit(past, seed=0)
    print(f"taxi: rank {fit.rank}, a = {fit.prior_strength:.3g}")
    # The last week's hours, in each earlier week. The earliest is partial.
    weeks = gt.fold(past.flatten(0, 1), [WEEK], start=-past.shape[-1] % WEEK)
    levels = (torch.arange(1000, dtype=torch.float64) + 0.5) / 1000
    seen = (~weeks.isnan()).sum(-1, keepdim=True)
    empirical = weeks.sort().values.gather(2, (levels * seen).long()).permute(2, 0, 1)
    forecasts = {"BLRHS": fit.forecast(WEEK, seed=0), "empirical": gt.Forecast(empirical)}
    for name, paths in forecasts.items():
        pit = gt.scores.randomized_pit(paths, last, seed=0)
        print(
            f"  {name}: CRPS {gt.scores.crps(paths, last).mean():.3f}, 90% intervals cover "
            f"{gt.scores.central_coverage(paths, last, 0.9).mean():.3f}, "
            f"PIT in (0.05, 0.95) {((pit > 0.05) & (pit < 0.95)).double().mean():.3f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["random", "days", "taxi", "parts"])
    parser.add_argument("--data", type=Path, required=True, help="the folder of the .npz files")
    arguments, start = parser.parse_args(), time.perf_counter()
    if arguments.case == "taxi":
        taxi(arguments.data)
    elif arguments.case == "parts":
        car_parts(arguments.data)
    else:
        metro(arguments.data, arguments.case == "days")
    print(f"{time.perf_counter() - start:.0f} s")
