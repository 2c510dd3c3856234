"""The PGDS sweep beside aschein/prgds, on the State of the Union addresses."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch

import gputensor as gt
from bench.common import ask_peer, sweep_seconds, word_counts
from bench.speed.comparison import Comparison, Demand, Growth, Paths, Profile, Sides

MODEL, CHAINS, RANK = gt.PGDS.paper(rank=100), 8, 100
PEER_SWEEPS = 8


def ask_prgds(paths: Paths, words: int, **run: Any) -> dict[str, Any]:
    threads = torch.get_num_threads()
    request = {
        "source": str(paths.prgds),
        "data": str(paths.data / "sotu_words.npz"),
        "words": words,
        "rank": RANK,
        "threads": threads,
    }
    return ask_peer(paths.prgds_python, "pgds", "sample", request | run, threads)


def _sides(words: int, paths: Paths) -> Sides:
    y = word_counts(paths.data)[:words]

    def peer() -> float:
        answer = ask_prgds(paths, words, warmup=10, sweeps=PEER_SWEEPS, cells=None)
        return answer["seconds"] / PEER_SWEEPS

    return Sides(
        lambda: sweep_seconds(MODEL, y, CHAINS, 10, PEER_SWEEPS) / CHAINS,
        lambda: sweep_seconds(MODEL, y, 2, 1, 1, backend="torch") / 2,
        paths.prgds and peer,
    )


def _sweeping(series: int, length: int, non_zeros: int, chains: int) -> float:
    """With so many cells at random positions, whatever the shape."""
    random = np.random.default_rng(0)
    positions = np.divmod(random.choice(series * length, non_zeros, replace=False), length)
    y = scipy.sparse.coo_array((1.0 + random.poisson(2, non_zeros), positions), (series, length))
    return sweep_seconds(MODEL, y, chains, 4, 4)


COMPARISONS = [
    Comparison(f"PGDS, {words:,} words", "ms a chain-sweep", "prgds", partial(_sides, words), True)
    for words in (1000, 7518)
]
GROWTH = Growth(
    "PGDS sweep", {"series": 2000, "length": 200, "non_zeros": 30_000, "chains": 4}, _sweeping
)


def profiles(paths: Paths) -> Iterator[Profile]:
    if not paths.data:
        return
    y, sweeps = word_counts(paths.data), 12
    (series, steps), cells, runs = y.shape, int(y.count_nonzero()), CHAINS * sweeps
    gammas, by_step = series * RANK * runs, steps * RANK * runs
    # A token or a customer takes 16 bits, where a uniform takes 64.
    uniforms = y.sum().item() * runs / 4
    demands = {
        "allocate": Demand(2 * cells * RANK * runs, 24 * (cells * runs + gammas), uniforms),
        "sparse_gamma": Demand(0, 16 * gammas, gammas),
        "pgds_backward": Demand(2 * by_step * RANK, 24 * by_step, uniforms),
        "pgds_forward": Demand(2 * by_step * RANK, 24 * by_step, 2 * by_step),
    }
    yield Profile(
        f"PGDS, {series:,} words",
        lambda: MODEL.fit(y, chains=CHAINS, warmup=sweeps - 1, draws=1, thin=1, seed=0),
        {f"gputensor::{name}": demand for name, demand in demands.items()},
    )
