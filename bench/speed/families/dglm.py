"""The DCMM's filter and path simulator beside PyBATS: a level and a full weekly season."""

from collections.abc import Iterator
from functools import partial

import torch

import gputensor as gt
from bench.common import ON_DEVICE, ask_peer, grocery_counts, seconds
from bench.speed.comparison import Comparison, Demand, Growth, Paths, Profile, Sides

MODEL, STATES, HORIZON, SAMPLES = gt.DCMM(seasons=(7,), random_effect=0.5), 7, 14, 1000
PEER_SERIES = 20  # PyBATS takes one series at a time, so its rate does not depend on their number


def sales(series: int, steps: int = 365) -> torch.Tensor:
    """The grocery items, repeated."""
    y = grocery_counts()
    return y[:, torch.arange(steps) % 364][torch.arange(series) % len(y)]


def pybats_rates(paths: Paths, model: gt.DCMM = MODEL) -> dict[str, float]:
    """Seconds for a series-step of "update", and for a sample-step of "paths"."""
    y = grocery_counts()
    request = {
        "y": y[:: len(y) // PEER_SERIES].tolist(),
        "horizon": HORIZON,
        "samples": SAMPLES,
        "discount": model.discount,
        "random_effect": model.random_effect,
    }
    return ask_peer(paths.pybats, "dglm", "speed", request)


def _filtering(y: torch.Tensor, backend: str = "fused") -> float:
    return seconds(lambda: MODEL.fit(y, backend=backend, **ON_DEVICE))


def _simulating(backend: str) -> float:
    fit = MODEL.fit(grocery_counts(), backend=backend, **ON_DEVICE)
    taken = seconds(lambda: fit.forecast(HORIZON, samples=SAMPLES, seed=0).mean)
    return taken / (fit.series * HORIZON * SAMPLES)


def _update(paths: Paths) -> Sides:
    y = sales(10_000)
    return Sides(
        lambda: _filtering(y) / y.numel(),
        lambda: _filtering(y[:2000], "torch") / y[:2000].numel(),
        paths.pybats and (lambda: pybats_rates(paths)["update"]),
    )


def _paths(paths: Paths) -> Sides:
    peer = paths.pybats and (lambda: pybats_rates(paths)["paths"])
    return Sides(partial(_simulating, "fused"), partial(_simulating, "torch"), peer)


COMPARISONS = [
    Comparison("DCMM update", "µs a series-step", "PyBATS, 1 thread", _update),
    Comparison("DCMM exact paths", "µs a sample-step", "PyBATS's copula paths, 1 thread", _paths),
]
GROWTH = Growth(
    "DCMM filter",
    {"series": 1000, "length": 365},
    lambda series, length: _filtering(sales(series, length)),
)


def profiles(paths: Paths) -> Iterator[Profile]:
    """Each part multiplies by its covariance and discounts it; an observed one updates it too."""
    y = sales(10_000)
    positive, fit = (y > 0).double().mean().item(), MODEL.fit(y[:200])
    flops, draws = 3 * STATES**2 * (3 + positive), fit.series * HORIZON * SAMPLES
    filtering = Demand(flops * y.numel(), 16 * y.numel())
    yield Profile("DCMM update", lambda: MODEL.fit(y), {"gputensor::dglm_filter": filtering})
    yield Profile(
        "DCMM exact paths",
        lambda: fit.forecast(HORIZON, samples=SAMPLES, seed=0).mean,
        {"gputensor::dglm_paths": Demand(flops * draws, 18 * draws, (1 + positive) * draws)},
    )
