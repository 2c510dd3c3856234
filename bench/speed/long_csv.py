"""Time and peak memory of reading a long CSV file, at several numbers of rows."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

import gputensor as gt
from bench.common import peak_gigabytes, seconds

DAYS = 1000


def write(path: Path, rows: int) -> None:
    """In shuffled order, with day-first dates."""
    random = np.random.default_rng(0)
    item, day = np.divmod(random.permutation(rows), DAYS)
    pl.DataFrame({"item": item, "date": day, "sales": random.poisson(2, rows)}).with_columns(
        item="item " + pl.col("item").cast(pl.String),
        date=(date(2020, 1, 1) + pl.duration(days="date")).dt.strftime("%d/%m/%Y"),
    ).write_csv(path)


def read(path: Path) -> str:
    """`Empirical` only keeps the last counts, so its fit is all reading."""
    fit, model = gt.fit, gt.Empirical()
    before = peak_gigabytes()
    return f"{seconds(lambda: fit(path, model)):.1f} s | {peak_gigabytes() - before:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 3 * 10**6, 10**7])
    sizes = parser.parse_args().rows
    fresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        for rows in sizes:
            path = Path(folder, "sales.csv")
            fresh.submit(write, path, rows).result()
            size = path.stat().st_size / 1e6
            print(f"| {rows:,} | {size:.0f} MB | {fresh.submit(read, path).result()} |", flush=True)
