"""How often a default fit warns, on data sets that its own model has made."""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gputensor as gt


def for_pgds(random: np.random.Generator, seed: int) -> Any:
    """Two to four components over 20 series and 40 steps, with mean counts of 2 to 16."""
    given = {"weights": 20, "persistence": 500, "scale": random.uniform(1, 4)}
    return gt.PGDS(rank=int(random.integers(2, 5))).simulate(20, 40, given=given, seed=seed).y[0]


def for_btf(random: np.random.Generator, seed: int) -> Any:
    """The rate follows a threshold on one lag. A quarter of the sets are pure noise."""
    lag, low = random.integers(1, 8), random.uniform(3, 40)
    high, y = low * (1 if seed % 4 == 0 else random.uniform(1.5, 2.5)), [low] * 10
    while len(y) < 510:
        y.append(random.poisson(low if y[-lag] >= (low + high) / 2 else high))
    return np.array(y[10:])


def for_par(random: np.random.Generator, seed: int) -> Any:
    given = {"intercept": random.uniform(0.3, 2), "coefficients": random.uniform(0, 0.35, 2)}
    given["dispersion"] = 0.2 * (seed % 2)
    return gt.PAR(order=2).simulate(1, 350, given=given, seed=seed).y[0, :, 50:]


def for_inar(random: np.random.Generator, seed: int) -> Any:
    given = {"thinning": random.uniform(0.1, 0.8), "rate": np.exp(random.uniform(0, 4))}
    given["dispersion"] = 0.5 * (seed % 2)
    return gt.INAR().simulate(1, 250, given=given, seed=seed).y[0, :, 50:]


def for_pyinar(random: np.random.Generator, seed: int) -> Any:
    rates = random.choice(random.uniform(1, 20, 3), 170)
    given = {"thinning": random.uniform(0.1, 0.6), "rates": rates}
    return gt.PYINAR().simulate(1, 170, given=given, seed=seed).y[0, :, 20:]


MAKERS: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "PGDS": for_pgds,
    "BTF": for_btf,
    "PAR": for_par,
    "INAR": for_inar,
    "PYINAR": for_pyinar,
}


class Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        logging.getLogger("gputensor").addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())

    def taken(self) -> list[str]:
        messages, self.messages = self.messages, []
        return messages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MAKERS))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first set's seed")
    given, warnings = parser.parse_args(), Warnings()
    for name in given.models:
        warned = 0
        for seed in range(given.first, given.first + given.sets):
            y = MAKERS[name](np.random.default_rng(seed), seed)
            began = time.perf_counter()
            getattr(gt, name)().fit(y, seed=seed)
            print(f"set {seed}: {time.perf_counter() - began:.0f} s", flush=True)
            for message in warnings.taken()[:1]:
                print(f"set {seed}: {message}", flush=True)
                warned += 1
        print(f"| `{name}` | {warned} of {given.sets} |", flush=True)
