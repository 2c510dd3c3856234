"""An epoch of BLRHS beside mbarsbey/lrhs: one restart, with the ELBO in every epoch."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import gputensor as gt
from bench.common import ON_DEVICE, ask_peer, sweep_clock
from bench.speed.comparison import Comparison, Demand, Growth, Paths, Profile, Sides

STRENGTH, WARMUP = 1e4, 10
Rank = int | tuple[int, ...]


def epoch_seconds(y: Any, rank: Rank, epochs: int, restarts: int = 1, **options: Any) -> float:
    times, clock = sweep_clock()
    gt.BLRHS.paper(rank=rank, prior_strength=STRENGTH).fit(
        y,
        restarts=restarts,
        epochs=WARMUP + epochs,
        tolerance=0,
        check_every=1,
        seed=0,
        progress=clock,
        **options,
        **ON_DEVICE,
    )
    return (times[WARMUP + epochs - 1] - times[WARMUP - 1]) / epochs


def _sides(name: str, rank: Rank, paths: Paths) -> Sides:
    path = paths.data / f"{name}.npz"
    y = np.load(path)["counts"]
    request = {"source": str(paths.lrhs), "data": str(path), "rank": rank, "strength": STRENGTH}

    def peer() -> float:
        asked, threads = request | {"epochs": 6}, torch.get_num_threads()
        return ask_peer(paths.lrhs_python, "blrhs", "speed", asked, threads)["seconds"]

    return Sides(
        partial(epoch_seconds, y, rank, 300),
        partial(epoch_seconds, y, rank, 100, backend="torch"),
        paths.lrhs and peer,
    )


def _sparse_epoch(series: int, length: int, non_zeros: int, chains: int) -> float:
    """series × 168 × length, with so many cells at random positions. Restarts are its chains."""
    random, shape = np.random.default_rng(0), (series, 168, length)
    positions = np.unravel_index(random.choice(np.prod(shape), non_zeros, replace=False), shape)
    values = 1.0 + random.poisson(2, non_zeros)
    y = torch.sparse_coo_tensor(np.stack(positions), values, shape, check_invariants=True)
    return epoch_seconds(y.coalesce(), 30, 10, chains)


COMPARISONS = [
    Comparison(f"BLRHS, {work}", "ms an epoch", "lrhs", partial(_sides, name, rank), True)
    for work, name, rank in (
        ("metro, CP 30", "hangzhou_metro", 30),
        ("taxi, CP 30", "nyc_taxi", 30),
        ("metro, Tucker (5, 5, 5)", "hangzhou_metro", (5, 5, 5)),
    )
]
GROWTH = Growth(
    "BLRHS epoch, sparse, CP 30",
    {"series": 500, "length": 50, "non_zeros": 200_000, "chains": 2},
    _sparse_epoch,
)


def profiles(paths: Paths) -> Iterator[Profile]:
    """The product of the tables and its two derivatives are three matrix products."""
    if not paths.data:
        return
    y, epochs = np.load(paths.data / "nyc_taxi.npz")["counts"], 300
    cells = y.size * (WARMUP + epochs)
    demands = {"gputensor::dense_ratios": Demand(3 * 2 * 30 * cells, 8 * cells)}
    yield Profile("BLRHS, taxi, CP 30", partial(epoch_seconds, y, 30, epochs), demands)
