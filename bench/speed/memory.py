"""Peak memory of a large run, with all that a user then asks of it. One case runs in a process."""

import argparse
import logging
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import gputensor as gt
from bench.common import ON_DEVICE, parse, peak_gigabytes, seconds, word_counts
from bench.papers import btf_scenarios, inar_study
from bench.speed.families.dglm import sales

LEVELS = [0.05, 0.95]
TAXI_SHAPE, TAXI_RANK = (265, 265, 24, 7, 25), (4, 4, 5, 2, 2)


def dcmm() -> None:
    fit = gt.DCMM(seasons=(7,)).fit(sales(30_000, 2000), **ON_DEVICE)
    fit.forecast(28, samples=1000, seed=0).quantile(LEVELS)


def auto() -> None:
    y = sales(30_000)
    fit = gt.Auto(seasons=(7,)).fit(y, groups=torch.arange(len(y)) // 200, **ON_DEVICE)
    fit.forecast(14, samples=200, seed=0).quantile(LEVELS), fit.update(y[:, :1])


def pgds(y: object, chains: int) -> None:
    run = {"chains": chains, "warmup": 0, "draws": 100, "thin": 1, "seed": 0} | ON_DEVICE
    with tempfile.TemporaryDirectory() as folder:
        fit = gt.PGDS.paper(rank=100).fit(
            y, missing_steps=[30], checkpoint=Path(folder, "run"), **run
        )
    fit.impute(), fit.match_components(), fit.forecast(7).quantile(LEVELS)


def simulated_events(series: int, events: float) -> scipy.sparse.csr_array:
    """A year of days from the prior, with so many events expected."""
    model, given = gt.PGDS.paper(rank=100), {"weights": 2.0, "persistence": 200.0, "scale": 1.0}
    drawn = model.simulate(series, 365, given=given, seed=0).parameters
    given = drawn | {"scale": events / drawn["factors"].sum()}
    return scipy.sparse.csr_array(model.simulate(series, 365, given=given, seed=0).y[0].numpy())


def simulated_trips(non_zeros: int) -> torch.Tensor:
    """Events from a Tucker model, drawn until they have filled so many cells."""
    random = np.random.default_rng(0)
    core = random.dirichlet(np.full(math.prod(TAXI_RANK), 0.3))
    factors = [
        random.dirichlet(np.ones(n), r).cumsum(1)
        for n, r in zip(TAXI_SHAPE, TAXI_RANK, strict=True)
    ]
    events, positions, counts = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    while len(positions) < non_zeros:
        size = min(non_zeros - len(positions) + 1000, 4_000_000)
        latent = np.unravel_index(random.choice(len(core), size, p=core), TAXI_RANK)
        indices = [
            (cdf + np.arange(len(cdf))[:, None]).ravel().searchsorted(r + random.random(size)) % n
            for cdf, r, n in zip(factors, latent, TAXI_SHAPE, strict=True)
        ]
        events = np.append(events, np.ravel_multi_index(indices, TAXI_SHAPE))
        positions, counts = np.unique(events, return_counts=True)
    where = torch.from_numpy(np.stack(np.unravel_index(positions, TAXI_SHAPE)))
    values = torch.from_numpy(counts).double()
    return torch.sparse_coo_tensor(
        where, values, TAXI_SHAPE, is_coalesced=True, check_invariants=True
    )


def blrhs() -> None:
    model, y = gt.BLRHS.paper(rank=TAXI_RANK, prior_strength=1000), simulated_trips(10_000_000)
    model.fit(y, restarts=1, epochs=50, tolerance=0, seed=0, **ON_DEVICE)


def btf() -> None:
    y = btf_scenarios.simulate(btf_scenarios.TABLES[1]["E"], 0)[0][0, 0]
    run = {"chains": 1024, "selection_sweeps": (50, 50), "thin": 1, "seed": 0} | ON_DEVICE
    fit = gt.BTF(max_lag=30).fit(y, **run)
    fit.forecast(14).quantile(LEVELS), fit.log_prob(y[:1000])


def pyinar() -> None:
    y = inar_study.simulate(series=1)[0]
    fit = gt.PYINAR().fit(y, chains=1024, warmup=200, draws=100, thin=1, seed=0, **ON_DEVICE)
    fit.labels(), fit.forecast(14).quantile(LEVELS), fit.log_prob(y[:, :20])


def main() -> None:
    cases: dict[str, Callable[[], None]] = {
        "dcmm": dcmm,
        "auto": auto,
        "pgds-chains": lambda: pgds(word_counts(arguments.data)[:1000], 256),
        "pgds-events": lambda: pgds(simulated_events(9000, 5e6), 4),
        "blrhs": blrhs,
        "btf": btf,
        "pyinar": pyinar,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--data", type=Path, help="for pgds-chains: the folder of sotu_words.npz")
    arguments = parse(parser)
    if arguments.case == "pgds-chains" and not arguments.data:
        parser.error("pgds-chains needs --data")
    logging.disable(logging.WARNING)
    print(f"{seconds(cases[arguments.case]):.0f} s, peak {peak_gigabytes():.2f} GB")
