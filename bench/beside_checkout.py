"""The timed work of `speed.py`, beside the same work in another checkout."""

import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from statistics import median

from comparison import Comparison, Timer

FAMILIES = "dglm", "pgds", "blrhs", "btf", "inar"


def enter(checkout: Path) -> None:
    sys.path[:0] = [str(checkout), str(checkout / "bench")]
    logging.disable(logging.WARNING)


def comparisons() -> dict[str, Comparison]:
    families = (import_module(f"{name}_speed") for name in FAMILIES)
    return {one.work: one for family in families for one in family.COMPARISONS}


def works() -> list[str]:
    return list(comparisons())


@cache
def warm_timer(work: str, data: Path) -> Timer:
    no_peers = dict.fromkeys(["pybats", "prgds", "lrhs", "bayesinar"])
    timer = comparisons()[work].prepare(argparse.Namespace(data=data, **no_peers)).fused
    timer()
    return timer


def timed(work: str, data: Path) -> float:
    return warm_timer(work, data)()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    ours, theirs = (
        ProcessPoolExecutor(1, get_context("spawn"), enter, (checkout,))
        for checkout in (Path(__file__).parents[1], given.other)
    )
    with ours, theirs:
        shared = theirs.submit(works).result()
        for work in (one for one in ours.submit(works).result() if one in shared):
            ratios, job = [], (timed, work, given.data)
            for _ in range(given.repeats):
                own, other = (side.submit(*job).result() for side in (ours, theirs))
                ratios.append(other / own)
            print(f"{work}: {median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})")


if __name__ == "__main__":
    main()
