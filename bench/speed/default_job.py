"""`gt.forecast` with no settings on a wide table of daily sales: its time and peak memory."""

import argparse
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import polars as pl

import gputensor as gt
from bench.common import grocery_counts, peak_gigabytes, seconds
from bench.speed.sales import wide_sales

HORIZON = 28
# Enough series to make the job load every kernel that a large one needs.
WARMING = 1100, 60


def work(folder: Path) -> str:
    logging.disable(logging.WARNING)
    gt.forecast(pl.read_parquet(folder / "warming"), horizon=1, samples=1)
    table = pl.read_parquet(folder / "sales")
    taken = seconds(lambda: gt.forecast(table, horizon=HORIZON))
    return f"{taken:.1f} s, peak {peak_gigabytes():.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=int)
    parser.add_argument("days", type=int)
    given, items = parser.parse_args(), grocery_counts().numpy()
    # In a process of its own, the job's memory does not add to that of making the table.
    fresh = ProcessPoolExecutor(1, get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, fresh:
        wide_sales(items, *WARMING).write_parquet(Path(folder, "warming"))
        wide_sales(items, given.series, given.days).write_parquet(Path(folder, "sales"))
        print(fresh.submit(work, Path(folder)).result())
