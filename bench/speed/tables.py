"""Measure every model beside its peer and its bound, and write the tables of docs/benchmarks.md."""

import argparse
import logging
import platform
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import torch

from bench import ROOT
from bench.common import ON_DEVICE, machine, parse, peak_gigabytes, seconds, significant, spread
from bench.speed import machine_rates, start_up
from bench.speed.comparison import Demand, Paths

PAGE = ROOT / "docs" / "benchmarks.md"
FAMILIES = "dglm", "auto", "pgds", "blrhs", "btf", "inar"
AXES = {"series": "Series", "chains": "Chains", "length": "Length", "non_zeros": "Non-zeros"}
LIMITS = Demand("matrix products", "memory", "random numbers")
PER_SECOND = {"s": 1, "ms": 1e3, "µs": 1e6}


def family(name: str) -> Any:
    return import_module(f"bench.speed.families.{name}")


def table(rows: Iterable[list[str]]) -> str:
    lines = []
    for row in rows:
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    return "\n".join([lines[0], "|" + "---|" * lines[0].count(" |"), *lines[1:]])


def compare(name: str, index: int, paths: Paths) -> list[str]:
    """The two sides take turns, so that each round's ratio is taken under one load."""
    logging.disable(logging.WARNING)
    ON_DEVICE["device"] = paths.device
    work, unit, peer, prepare, needs_data = family(name).COMPARISONS[index]
    if needs_data and not paths.data:
        return [work, unit, peer, "skipped", "skipped", "", "", ""]
    sides, scale = prepare(paths), PER_SECOND[unit.split()[0]]
    sides.fused()
    rounds = [
        (scale * sides.fused(), scale * sides.peer() if sides.peer else 0)
        for _ in range(paths.repeats)
    ]
    (ours, theirs), peak = zip(*rounds, strict=True), peak_gigabytes()
    ratio = spread([other / own for own, other in rounds], "×")
    cells = [spread(theirs), spread(ours), ratio] if sides.peer else ["skipped", spread(ours), ""]
    return [work, unit, peer, *cells, significant(scale * sides.torch()), f"{peak:.2f}"]


def comparisons(paths: Paths) -> str:
    def rows() -> Iterator[list[str]]:
        yield ["Work", "Unit", "Peer", "Its time", "Fused", "Ratio", "Torch backend", "Peak GB"]
        # A process for each, or the peak would be that of the largest so far.
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            for name in paths.families:
                for index in range(len(family(name).COMPARISONS)):
                    yield fresh.submit(compare, name, index, paths).result()

    versions = f"torch {version('torch')} and Numba {version('numba')}"
    return (
        f"Measured on {machine()}, in float64, with Python {platform.python_version()},\n"
        f"{versions}. Figures are the median of {paths.repeats} rounds, with their range.\n\n"
        + table(rows())
    )


def bounds(paths: Paths) -> str:
    rates = machine_rates.measure()

    def rows() -> Iterator[list[str]]:
        yield ["Run", "Kernel", "Share of the run", "Bound by", "Share of the bound reached"]
        for name in paths.families:
            for work, run, demands in family(name).profiles(paths):
                run()
                with torch.profiler.profile() as profile:
                    whole = seconds(run)
                times = {one.key: one.cpu_time_total / 1e6 for one in profile.key_averages()}
                for kernel, demand in demands.items():
                    each = zip(demand, rates, LIMITS, strict=True)
                    least, limit = max((need / rate, limit) for need, rate, limit in each)
                    shares = f"{times[kernel] / whole:.0%}", f"{least / times[kernel]:.1%}"
                    yield [work, f"`{kernel.partition('::')[2]}`", shares[0], limit, shares[1]]

    flops, moved, uniforms = (significant(rate / 1e9) for rate in rates)
    return (
        f"In a second this machine makes {flops} × 10⁹ operations of a matrix "
        f"product, moves {moved} GB,\n"
        f"or draws {uniforms} × 10⁹ Philox uniforms.\n\n{table(rows())}"
    )


def growth(paths: Paths) -> str:
    def rows() -> Iterator[list[str]]:
        yield ["Work", "From", *AXES.values()]
        for name in paths.families:
            work, sizes, taken = family(name).GROWTH
            taken(**sizes)
            factors: dict[str, list[float]] = {axis: [] for axis in sizes}
            for _ in range(3):
                base = taken(**sizes)
                for axis, size in sizes.items():
                    factors[axis].append(taken(**sizes | {axis: 10 * size}) / base)
            start = ", ".join(f"{AXES[axis].lower()} {size:,}" for axis, size in sizes.items())
            cells = (f"{median(factors[axis]):.1f}×" if axis in sizes else "" for axis in AXES)
            yield [work, start, *cells]

    return table(rows())


TABLES: dict[str, Callable[[Paths], str]] = {
    "comparisons": comparisons,
    "bounds": bounds,
    "growth": growth,
    "start-up": lambda _: table(start_up.rows()),
}


def write(name: str, text: str) -> None:
    opening, closing = f"<!-- {name}: written by make bench -->", f"<!-- end of {name} -->"
    block = re.compile(f"{opening}.*?{closing}", re.DOTALL)
    page, found = block.subn(lambda _: f"{opening}\n{text}\n{closing}", PAGE.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{PAGE} has no place for the table {name}")
    PAGE.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the data sets")
    parser.add_argument("--pybats", type=Path, help="a Python that has PyBATS 0.0.5 and NumPy 1.26")
    parser.add_argument("--prgds", type=Path, help="the src folder of a built aschein/prgds")
    parser.add_argument("--prgds-python", type=Path, default="python", help="its interpreter")
    parser.add_argument("--lrhs", type=Path, help="a copy of mbarsbey/lrhs")
    parser.add_argument("--lrhs-python", type=Path, default="python", help="one that has JAX")
    parser.add_argument("--bayesinar", type=Path, help="an R library that has BayesINAR")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    paths = parse(parser)
    logging.disable(logging.WARNING)
    whole = paths.families == FAMILIES and paths.device == "cpu"
    for name in paths.tables:
        if name != "bounds" or paths.device == "cpu":
            text = TABLES[name](paths)
            if whole:
                write(name, text)
