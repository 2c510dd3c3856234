"""`gt.BLRHS()` on the taxi tensor: the time of its search for settings, and its errors."""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
from scipy import special

import gputensor as gt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of nyc_taxi.npz")
    parser.add_argument("--hide", type=float, default=0, help="a share of cells to hide and score")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    counts = np.load(given.data / "nyc_taxi.npz")["counts"].astype(float)
    hidden = np.random.default_rng(0).random(counts.shape) < given.hide
    gt.BLRHS(rank=2).fit(np.where(hidden, np.nan, counts)[:4], epochs=10)  # loads the kernels
    began = time.perf_counter()
    fit = gt.BLRHS().fit(np.where(hidden, np.nan, counts), seed=0)
    seconds, scored = time.perf_counter() - began, hidden if given.hide else ~hidden
    y, means = counts[scored], fit.reconstruct().numpy()[scored]
    error, deviance = np.sqrt(np.mean((y - means) ** 2)), 2 * special.kl_div(y, means).mean()
    print(f"{seconds:.1f} s, rank {fit.rank}, RMSE {error:.3f}, deviance {deviance:.3f}")
