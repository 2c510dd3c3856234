"""The PY-INAR sweep beside the DP-INAR of paulocmarquesf/BayesINAR."""

import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

import gputensor as gt
from bench.common import sweep_seconds
from bench.papers.inar_burglary import burglaries
from bench.papers.inar_study import simulate
from bench.speed.comparison import Comparison, Demand, Growth, Paths, Profile, Sides

CHAINS = 8
# Seconds a sweep: the difference of two runs, which leaves out the choice of the prior.
PEER = """
y <- scan("stdin", quiet = TRUE); sweeps <- {sweeps}
library(BayesINAR)
run <- function(n) system.time(dpinar(y, burn_in = 20, chain_length = n, verbose = FALSE))
invisible(run(10)); cat((run(10 + sweeps)[["elapsed"]] - run(10)[["elapsed"]]) / sweeps)
"""


def _model(y: torch.Tensor) -> gt.PYINAR:
    """With BayesINAR's default base measure, whose λ_max is the largest count."""
    return gt.PYINAR(discount=0, max_rate=y.max().item())


def _sweep(y: torch.Tensor, chains: int, sweeps: int, backend: str = "fused") -> float:
    return sweep_seconds(_model(y), y, chains, sweeps, sweeps, dissimilarity=False, backend=backend)


def _peer(library: Path, y: torch.Tensor) -> float:
    answer = subprocess.run(
        ["Rscript", "-e", "; ".join(PEER.format(sweeps=150_000 // len(y)).strip().splitlines())],
        input=" ".join(map(str, y.long().tolist())),
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"R_LIBS": str(library)},
    )
    return float(answer.stdout.split()[-1])


def _sides(y: torch.Tensor, paths: Paths) -> Sides:
    return Sides(
        lambda: _sweep(y, CHAINS, 1_000_000 // len(y)) / CHAINS,
        lambda: _sweep(y, CHAINS, 2, "torch") / CHAINS,
        paths.bayesinar and partial(_peer, paths.bayesinar, y),
    )


def _burglaries(paths: Paths) -> Sides:
    return _sides(torch.tensor(burglaries(paths.data)["Area_51"].to_numpy()).double(), paths)


def simulated_series() -> torch.Tensor:
    return simulate(series=1)[0][0]


def _simulated(paths: Paths) -> Sides:
    return _sides(simulated_series(), paths)


COMPARISONS = [
    Comparison("PY-INAR, T = 144", "µs a chain-sweep", "BayesINAR, 1 thread", _burglaries, True),
    Comparison("PY-INAR, T = 1,000", "µs a chain-sweep", "BayesINAR, 1 thread", _simulated),
]
GROWTH = Growth(
    "PY-INAR sweep",
    {"series": 1, "length": 1000, "chains": 4},
    lambda series, length, chains: _sweep(simulate(length, series)[0], chains, 150),
)


def profiles(paths: Paths) -> Iterator[Profile]:
    """A uniform for each step's maturation, and one for its cluster."""
    y, sweeps = simulate(series=1)[0][0], 2000
    run = {"chains": CHAINS, "warmup": sweeps - 1, "draws": 1, "thin": 1, "dissimilarity": False}
    yield Profile(
        "PY-INAR, T = 1,000",
        lambda: _model(y).fit(y, **run, seed=0),
        {"gputensor::inar_sweep": Demand(uniforms=2 * len(y) * CHAINS * sweeps)},
    )
