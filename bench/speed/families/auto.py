"""`gt.Auto` over the whole grocery backtest, beside one setting of PyBATS."""

from collections.abc import Iterator
from functools import partial

import gputensor as gt
from bench.common import ON_DEVICE, grocery_counts, seconds
from bench.speed.comparison import Comparison, Growth, Paths, Profile, Sides
from bench.speed.families.dglm import HORIZON, SAMPLES, pybats_rates, sales

MODEL, WINDOWS, LAST_ORIGIN = gt.Auto(seasons=(7,)), 4, 309


def _backtest(backend: str) -> float:
    y = grocery_counts()[:, : LAST_ORIGIN + HORIZON]
    windows = gt.rolling_forecasts(
        y, MODEL, horizon=HORIZON, windows=WINDOWS, samples=SAMPLES, backend=backend, **ON_DEVICE
    )
    return seconds(lambda: [window.forecast.quantile([0.05, 0.95]) for window in windows])


def _peer(paths: Paths) -> float:
    """One pass up to the last origin, and copula paths from each."""
    rates = pybats_rates(paths, gt.DCMM(discount=0.99, random_effect=0.6))
    each = rates["update"] * LAST_ORIGIN + rates["paths"] * WINDOWS * HORIZON * SAMPLES
    return len(grocery_counts()) * each


def _sides(paths: Paths) -> Sides:
    peer = paths.pybats and partial(_peer, paths)
    return Sides(partial(_backtest, "fused"), partial(_backtest, "torch"), peer)


def _fitting(series: int, length: int) -> float:
    y = sales(series, length)
    return seconds(lambda: MODEL.fit(y, **ON_DEVICE))


COMPARISONS = [Comparison("Auto, the grocery backtest", "s", "PyBATS, 1 thread", _sides)]
GROWTH = Growth("Auto fit", {"series": 50, "length": 200}, _fitting)


def profiles(paths: Paths) -> Iterator[Profile]:
    """Its filter is a small part of its time."""
    return iter(())
