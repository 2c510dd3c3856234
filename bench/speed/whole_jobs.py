"""A user's whole jobs, through the public interface, in turns with another checkout.

Each checkout has one process, which runs a job once before it is timed. A ratio below 1 says
that this checkout is the faster.
"""

import argparse
import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse

# A worker imports this module before it knows its checkout, so nothing here may import gputensor.
from bench import ROOT
from bench.speed.sales import wide_sales

# Both sides read this checkout's copy.
GROCERY_SALES = ROOT / "gputensor" / "data" / "grocery_sales.csv.gz"
LEVELS = [0.05, 0.5, 0.95]


def grocery_sales() -> pl.DataFrame:
    return pl.read_csv(GROCERY_SALES, try_parse_dates=True)


def grocery_counts(items: int = 200) -> np.ndarray:
    """[items, 365], spread evenly over the 200."""
    y = grocery_sales().sort("unique_id", "ds")["y"].to_numpy().reshape(200, -1)
    return y[np.linspace(0, len(y) - 1, items).astype(int)].astype(float)


def sales_table(series: int) -> pl.DataFrame:
    return wide_sales(grocery_counts(), series, 365)


def slow_sales(series: int) -> scipy.sparse.csr_array:
    """[series, 365]: the grocery items, repeated and thinned until most cells are zero."""
    rates = 0.03 * np.resize(grocery_counts(), (series, 365))
    return scipy.sparse.csr_array(np.random.default_rng(0).poisson(rates).astype(float))


def stored_counts(file: Path) -> np.ndarray:
    return np.load(file)["counts"].astype(float)


def default_forecast(gt: ModuleType, table: pl.DataFrame) -> None:
    gt.forecast(table, horizon=28)


def backtest(gt: ModuleType, table: pl.DataFrame) -> None:
    gt.backtest(table, gt.Auto(), horizon=14)


def dcmm(gt: ModuleType, table: pl.DataFrame) -> None:
    gt.forecast(table, gt.DCMM(), horizon=28)


def multiscale(gt: ModuleType, table: pl.DataFrame) -> None:
    gt.forecast(table, gt.MultiScale(), horizon=28)


def mixture(gt: ModuleType, table: pl.DataFrame) -> None:
    gt.forecast(table, gt.Auto(method="mixture"), horizon=28)


def pgds_grocery(gt: ModuleType, y: np.ndarray) -> None:
    fit = gt.PGDS(rank=20, seasons=(7,)).fit(y, warmup=200, draws=50, thin=2, seed=0)
    fit.forecast(14, seed=0).quantile(LEVELS)


def pgds_words(gt: ModuleType, y: np.ndarray) -> None:
    fit = gt.PGDS(rank=50).fit(y, chains=2, warmup=60, draws=20, thin=2, seed=0)
    fit.forecast(2, samples=200, seed=0).quantile(LEVELS)


# With no tolerance both sides make the same number of epochs, however they round.
def blrhs_dense(gt: ModuleType, y: np.ndarray) -> None:
    fit = gt.BLRHS(rank=16, seasons=(24, 7)).fit(y, epochs=60, tolerance=0, seed=0)
    fit.forecast(24, samples=200, seed=0).quantile(LEVELS)


def blrhs_sparse(gt: ModuleType, y: scipy.sparse.csr_array) -> None:
    fit = gt.BLRHS(rank=16, seasons=(7,)).fit(y, epochs=100, tolerance=0, seed=0)
    fit.forecast(7, samples=200, seed=0).quantile(LEVELS)


def at_defaults(model: str, gt: ModuleType, y: np.ndarray) -> None:
    getattr(gt, model)().fit(y, seed=0).forecast(14, seed=0).quantile(LEVELS)


class Job(NamedTuple):
    run: Callable[[ModuleType, Any], None]
    data: Callable[..., Any]  # not timed; it is given the file's path, if there is one
    file: str | None = None  # in the folder of the data sets


# Each is sized for a few seconds on two cores.
JOBS = {
    "forecast": Job(default_forecast, partial(sales_table, 3000)),
    "backtest": Job(backtest, grocery_sales),
    "dcmm": Job(dcmm, partial(sales_table, 1000)),
    "multiscale": Job(multiscale, partial(sales_table, 600)),
    "mixture": Job(mixture, partial(sales_table, 300)),
    "pgds-grocery": Job(pgds_grocery, grocery_counts),
    "pgds-words": Job(pgds_words, stored_counts, "sotu_words.npz"),
    "blrhs-dense": Job(blrhs_dense, stored_counts, "nyc_taxi.npz"),
    "blrhs-sparse": Job(blrhs_sparse, partial(slow_sales, 4000)),
    "btf": Job(partial(at_defaults, "BTF"), partial(grocery_counts, 6)),
    "inar": Job(partial(at_defaults, "INAR"), partial(grocery_counts, 16)),
    "pyinar": Job(partial(at_defaults, "PYINAR"), partial(grocery_counts, 10)),
    "par": Job(partial(at_defaults, "PAR"), partial(grocery_counts, 30)),
}


def enter(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    logging.disable(logging.WARNING)
    found = Path(import_module("gputensor").__file__).parents[1]
    if found != checkout:
        raise ImportError(f"gputensor came from {found}, and not from {checkout}")


@cache
def warmed(name: str, folder: Path | None) -> Callable[[], None]:
    run, data, file = JOBS[name]
    work = partial(run, import_module("gputensor"), data(folder / file) if file else data())
    work()
    return work


def timed(name: str, folder: Path | None) -> float:
    work = warmed(name, folder)
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(
    name: str, folder: Path | None, sides: list[ProcessPoolExecutor], repeats: int
) -> list[str]:
    """Each side's median seconds; and with two sides, their ratio within a round."""
    times: dict[ProcessPoolExecutor, list[float]] = {side: [] for side in sides}
    for repeat in range(repeats):
        # The order alternates, so that a drift in the machine's load favours neither side.
        for side in reversed(sides) if repeat % 2 else sides:
            times[side].append(side.submit(timed, name, folder).result())
    cells = [f"{median(seconds):.2f}" for seconds in times.values()]
    if len(sides) == 2:
        ratios = [this / other for this, other in zip(*times.values(), strict=True)]
        cells.append(f"{median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})")
    return cells


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other", type=Path, help="the other checkout; without it, only this one")
    parser.add_argument("--data", type=Path, help="the folder of sotu_words.npz and nyc_taxi.npz")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB", help=", ".join(JOBS)
    )
    given = parser.parse_args()
    if given.repeats < 1:
        parser.error("--repeats must be at least 1")
    checkouts, columns = [ROOT], ["This, s"]
    if given.other:
        if not (given.other / "gputensor" / "__init__.py").is_file():
            parser.error(f"{given.other} is not a checkout of gputensor")
        checkouts.append(given.other.resolve())
        columns += ["Other, s", "This / other"]
    show("Job", *columns)
    print("|---" * (1 + len(columns)) + "|")
    with ExitStack() as stack:
        sides = [
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), enter, (checkout,)))
            for checkout in checkouts
        ]
        for name in given.jobs:
            file = JOBS[name].file
            if file and not (given.data and (given.data / file).is_file()):
                show(f"`{name}`", f"skipped: no {file}", *[""] * (len(columns) - 1))
            else:
                show(f"`{name}`", *measure(name, given.data, sides, given.repeats))
