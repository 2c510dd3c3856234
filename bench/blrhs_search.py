"""`gt.BLRHS()` on the taxi tensor, beside a checkout of another commit."""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import special


def work(folder: Path, hide: float) -> None:
    import gputensor as gt

    logging.disable(logging.WARNING)
    counts = np.load(folder / "nyc_taxi.npz")["counts"].astype(float)
    hidden = np.random.default_rng(0).random(counts.shape) < hide
    gt.BLRHS(rank=2).fit(np.where(hidden, np.nan, counts)[:4], epochs=10)  # loads the kernels
    began = time.perf_counter()
    fit = gt.BLRHS().fit(np.where(hidden, np.nan, counts), seed=0)
    seconds, scored = time.perf_counter() - began, hidden if hide else ~hidden
    y, means = counts[scored], fit.reconstruct().numpy()[scored]
    errors = {
        "RMSE": np.sqrt(np.mean((y - means) ** 2)),
        "deviance": 2 * special.kl_div(y, means).mean(),
    }
    print(json.dumps({"seconds": seconds, "rank": str(fit.rank)} | errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of nyc_taxi.npz")
    parser.add_argument("--other", type=Path, help="the other checkout")
    parser.add_argument("--hide", type=float, default=0, help="a share of cells to hide and score")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        work(given.data, given.hide)
        return
    for checkout in filter(None, (Path(__file__).parents[1], given.other)):
        print(checkout.name, end=": ", flush=True)
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        subprocess.run([sys.executable, *sys.argv, "--worker"], env=environment, check=True)


if __name__ == "__main__":
    main()
