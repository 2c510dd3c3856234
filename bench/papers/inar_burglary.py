"""Pittsburgh burglaries: the posterior of Area_51, and a one-step backtest of all 36 areas."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import polars as pl
import torch

import gputensor as gt
from gputensor import scores

MONTHS = 24
MODELS = {
    'INAR(likelihood="poisson")': gt.INAR(likelihood="poisson"),
    "PYINAR": gt.PYINAR(),
    "PYINAR(discount=0)": gt.PYINAR(discount=0),
}


def burglaries(folder: Path) -> pl.DataFrame:
    return pl.read_csv(folder / "pittsburgh_burglary.csv").drop("month")


def backtest(model: gt.INAR | gt.PYINAR | gt.Empirical, y: torch.Tensor) -> torch.Tensor:
    """[log score, CRPS, error of the median] by area. Every origin has its own fit."""
    totals = []
    for origin in range(y.shape[1] - MONTHS, y.shape[1]):
        run = (
            {}
            if isinstance(model, gt.Empirical)
            else {"chains": 2, "warmup": 300, "draws": 64, "thin": 5}
        )
        fit, observed = model.fit(y[:, :origin], seed=0, **run), y[:, origin, None]
        if getattr(fit, "elbow", None):  # the first origin's serves the later ones
            model = replace(model, max_rate=fit.elbow.chosen)
        paths = fit.forecast(1)
        log_score = -fit.log_prob(observed) if run else observed * torch.nan
        cells = log_score, scores.crps(paths, observed), (paths.quantile(0.5) - observed).abs()
        totals.append(torch.stack(cells))
    return torch.cat(totals, 2).mean(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the burglaries")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    table = burglaries(arguments.data)
    fit = gt.INAR(likelihood="poisson", rate_prior=(1, 0.1)).fit(
        table["Area_51"].to_numpy(), chains=256, seed=0
    )
    summary = fit.summary()
    for name, mean, error in zip(
        summary.names, summary.mean, summary.sd / summary.ess_bulk**0.5, strict=True
    ):
        print(f"Area_51, {name}: {mean:.4f} ± {error:.4f}")
    y, first = torch.tensor(table.to_numpy().T).double(), None
    print("| Model | Log score | CRPS | MAE | Areas with a lower CRPS than INAR |")
    for name, model in (MODELS | {"Empirical": gt.Empirical()}).items():
        by_area = backtest(model, y)
        first = by_area if first is None else first
        means = " | ".join(f"{mean:.3f}" for mean in by_area.mean(1))
        print(f"| {name} | {means} | {(by_area[1] < first[1]).sum()} |", flush=True)
