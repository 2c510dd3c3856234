"""`gt.forecast` with no settings on a wide table of daily sales, beside another checkout."""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

HORIZON, FIRST_DAY = 28, date(2011, 1, 29)
# Enough series to make the job load every kernel that a large one needs.
WARMING = 1100, 60


def sales(series: int, days: int) -> pl.DataFrame:
    """Poisson counts around the grocery items, repeated."""
    from common import grocery_counts

    y, random = grocery_counts().numpy(), np.random.default_rng(0)
    rates = (0.8 * y + 0.2 * y.mean(1, keepdims=True))[:, np.arange(days) % 364]
    dates = pl.date_range(FIRST_DAY, FIRST_DAY + timedelta(days - 1), eager=True)
    items = {f"item {one}": random.poisson(rates[one % len(y)]) for one in range(series)}
    return pl.DataFrame({"date": dates} | items).cast({pl.Int64: pl.Int32})


def work(folder: Path) -> None:
    import gputensor as gt

    logging.disable(logging.WARNING)
    gt.forecast(pl.read_parquet(folder / "warming"), horizon=1, samples=1)
    table = pl.read_parquet(folder / "sales")
    began = time.perf_counter()
    gt.forecast(table, horizon=HORIZON)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({"seconds": round(seconds, 1), "peak GB": round(peak * 1024 / 1e9, 2)}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=int)
    parser.add_argument("days", type=int)
    parser.add_argument("--other", type=Path, help="the other checkout")
    parser.add_argument("--other-series", type=int, help="fewer for it, where it takes too long")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        work(given.worker)
        return
    sides = [(Path(__file__).parents[1], given.series)]
    if given.other:
        sides.append((given.other, given.other_series or given.series))
    with tempfile.TemporaryDirectory() as folder:
        sales(*WARMING).write_parquet(Path(folder, "warming"))
        for checkout, series in sides:
            sales(series, given.days).write_parquet(Path(folder, "sales"))
            print(f"{checkout.name}, {series:,} series", end=": ", flush=True)
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            command = [sys.executable, *sys.argv, "--worker", folder]
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()
