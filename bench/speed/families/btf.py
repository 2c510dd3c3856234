"""The BTF sweep beside the NumPy sampler of `papers/btf_numpy.py`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import gputensor as gt
from bench.common import seconds, sweep_seconds
from bench.papers.btf_numpy import NumpySampler
from bench.papers.btf_scenarios import TABLES, TRAINING, max_lag, simulate
from bench.speed.comparison import Comparison, Demand, Growth, Paths, Profile, Sides

CHAINS, WARMUP, PEER_SWEEPS = 8, 300, 200


def scenario_model(name: str) -> tuple[gt.BTF, np.ndarray]:
    """With the Poisson kernel, and the levels and the classes that a default fit finds."""
    scenario = TABLES[int(name[0])][name[1]]
    y = simulate(scenario, 0)[0][0, 0, :TRAINING]
    found = gt.BTF(max_lag=max_lag(scenario)).fit(y, chains=1, warmup=0, draws=1, seed=0)
    settled = {"levels": found.thresholds[0], "classes": found.classes[0, 0, 0]}
    return replace(found.model, likelihood="poisson", **settled), y


def _numpy_sampler(model: gt.BTF, y: np.ndarray) -> NumpySampler:
    lags = [lag for lag, k in enumerate(model.classes, 1) if k > 1]
    levels = np.searchsorted(model.levels, y, side="right")
    lagged = np.stack([levels[model.max_lag - lag : -lag] for lag in lags])
    classes = [model.classes[lag - 1] for lag in lags]
    return NumpySampler(y[model.max_lag :], lagged, classes, (1, 1 / y.mean()))


def _sides(name: str, paths: Paths) -> Sides:
    model, y = scenario_model(name)
    baseline = _numpy_sampler(model, y)
    for _ in range(WARMUP):
        baseline.sweep()
    return Sides(
        lambda: sweep_seconds(model, y, CHAINS, WARMUP, 1000) / CHAINS,
        lambda: sweep_seconds(model, y, CHAINS, 5, 20, backend="torch") / CHAINS,
        lambda: seconds(lambda: [baseline.sweep() for _ in range(PEER_SWEEPS)]) / PEER_SWEEPS,
    )


def _sweeping(series: int, length: int, chains: int) -> float:
    y = np.random.default_rng(0).poisson(np.resize([5, 5, 20], (series, length)))
    return sweep_seconds(gt.BTF(max_lag=2, joint=False, classes=[3, 3]), y, chains, 50, 200)


COMPARISONS = [
    Comparison(
        f"BTF, scenario {name}", "µs a chain-sweep", "NumPy, 1 thread", partial(_sides, name)
    )
    for name in ("2A", "2C", "2F", "1F")
]
GROWTH = Growth("BTF sweep", {"series": 1, "length": 4000, "chains": 4}, _sweeping)


def profiles(paths: Paths) -> Iterator[Profile]:
    """A quarter of a uniform for each row and lag that matters, and two for each atom's gammas."""
    (model, y), sweeps = scenario_model("2F"), 1500
    visits = (len(y) - model.max_lag) * sum(k > 1 for k in model.classes)
    demand = Demand(uniforms=(visits / 4 + 2 * 3 * model.atoms) * CHAINS * sweeps)
    yield Profile(
        "BTF, scenario 2F",
        lambda: model.fit(y, chains=CHAINS, warmup=sweeps - 1, draws=1, thin=1, seed=0),
        {"gputensor::btf_sweep": demand},
    )
