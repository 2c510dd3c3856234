"""The BTF sweep beside a NumPy sampler; or the peak memory of 1,024 chains."""

import argparse
import logging
from dataclasses import replace
from statistics import median

import numpy as np
from btf_numpy import NumpySampler
from btf_scenarios import TABLES, TRAINING, max_lag, simulate
from common import ON_DEVICE, machine, parse, peak_gigabytes, seconds, spread, sweep_clock

import gputensor as gt

CHAINS, WARMUP = 8, 300


def microseconds(model: gt.BTF, y: np.ndarray, backend: str, warmup: int, sweeps: int) -> float:
    """For each chain-sweep. The last sweep, which also makes a draw, is left out."""
    times, clock = sweep_clock()
    run = {"chains": CHAINS, "warmup": warmup + sweeps, "draws": 1, "thin": 1}
    model.fit(y, **run, seed=0, backend=backend, progress=clock, **ON_DEVICE)
    return (times[-2] - times[warmup - 1]) / (sweeps * CHAINS) * 1e6


def numpy_sampler(model: gt.BTF, y: np.ndarray) -> NumpySampler:
    lags = [lag for lag, k in enumerate(model.classes, 1) if k > 1]
    levels = np.searchsorted(model.levels, y, side="right")
    lagged = np.stack([levels[model.max_lag - lag : -lag] for lag in lags])
    classes = [model.classes[lag - 1] for lag in lags]
    return NumpySampler(y[model.max_lag :], lagged, classes, (1, 1 / y.mean()))


def compare(name: str, repeats: int) -> None:
    """Both sides get the levels and the classes that a default fit finds."""
    scenario = TABLES[int(name[0])][name[1]]
    y = simulate(scenario, 0)[0][0, 0, :TRAINING]
    found = gt.BTF(max_lag=max_lag(scenario)).fit(y, chains=1, warmup=0, draws=1, seed=0)
    model = replace(found.model, levels=found.thresholds[0], classes=found.classes[0, 0, 0])
    poisson, baseline = replace(model, kernel="poisson"), numpy_sampler(model, y)
    for _ in range(WARMUP):
        baseline.sweep()
    ours, wide, theirs = [], [], []
    for _ in range(repeats):
        ours.append(microseconds(poisson, y, "fused", WARMUP, 500))
        wide.append(microseconds(model, y, "fused", WARMUP, 500))
        theirs.append(seconds(lambda: [baseline.sweep() for _ in range(200)]) / 200 * 1e6)
    print(
        f"{name}, classes {baseline.classes}, µs a chain-sweep: NumPy {spread(theirs, 0)}; fused "
        f"{spread(ours, 0)}, {median(theirs) / median(ours):.1f}×; negative binomial "
        f"{median(wide):.0f}; torch backend {microseconds(poisson, y, 'torch', 5, 20):.0f}",
        flush=True,
    )


def memory() -> None:
    y = simulate(TABLES[1]["E"], 0)[0][0, 0]

    def work() -> None:
        fit = gt.BTF(max_lag=30).fit(
            y, chains=1024, selection_sweeps=(50, 50), thin=1, seed=0, **ON_DEVICE
        )
        fit.forecast(14).quantile([0.05, 0.95]), fit.log_prob(y[:1000])
        print("lags found:", ((fit.lag_inclusion[0, 0] > 0.5).nonzero() + 1).flatten().tolist())

    print(f"1,024 chains: {seconds(work):.0f} s, peak {peak_gigabytes():.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["sweep", "memory"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    first = seconds(lambda: gt.BTF(max_lag=1).fit(range(9), warmup=1, draws=1, **ON_DEVICE))
    print(f"float64, {machine()}; first call {first:.1f} s")
    if arguments.case == "memory":
        memory()
        return
    for name in ("2A", "2C", "2F", "1F"):
        compare(name, arguments.repeats)


if __name__ == "__main__":
    main()
