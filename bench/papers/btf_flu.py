"""One-step scores on the last 103 weeks of flu counts in five states."""

import argparse
import logging
from pathlib import Path

import numpy as np
import polars as pl
from scipy import optimize, stats

import gputensor as gt

TRAINING, LAGS = 411, 10
MODELS = {
    "PAR, Poisson kernel": gt.PAR(order=LAGS, likelihood="poisson"),
    "PAR": gt.PAR(order=LAGS),
    "BTF.paper, 154 weeks of pre-training": gt.BTF.paper(pretraining=154, joint=False),
    "BTF, Poisson kernel": gt.BTF(likelihood="poisson", joint=False),
    "BTF": gt.BTF(joint=False),
    "BTF, the five jointly": gt.BTF(),
}


def likeliest_autoregression(y: np.ndarray, overdispersed: bool) -> float:
    """The score of a regression on ten log lags, fitted by maximum likelihood."""
    lags = np.log1p(np.lib.stride_tricks.sliding_window_view(y[:-1], LAGS))
    basis = np.linalg.qr(np.column_stack([np.ones(len(lags)), lags]))[0]
    counts, split = y[LAGS:], TRAINING - LAGS

    def scores(parameters: np.ndarray) -> np.ndarray:
        mean, size = np.exp(basis @ parameters[1:]), np.exp(parameters[0])
        distribution = (
            stats.nbinom(size, size / (size + mean)) if overdispersed else stats.poisson(mean)
        )
        return -distribution.logpmf(counts)

    start = np.append(3, np.linalg.lstsq(basis[:split], np.log1p(counts[:split]))[0])
    return scores(optimize.minimize(lambda at: scores(at)[:split].mean(), start).x)[split:].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of flu_us_states.csv")
    table = pl.read_csv(parser.parse_args().data / "flu_us_states.csv")[:, 1:6]
    logging.disable(logging.WARNING)
    y = table.to_numpy().T.astype(float)

    def show(name: str, scores: list[float]) -> None:
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)

    print(f"| | {' | '.join(table.columns)} |")
    for name, overdispersed in (("Poisson", False), ("Negative binomial", True)):
        show(f"{name} autoregression", [likeliest_autoregression(one, overdispersed) for one in y])
    for name, model in MODELS.items():
        show(name, (-model.fit(y[:, :TRAINING], seed=0).log_prob(y[:, TRAINING:]).mean(1)).tolist())
