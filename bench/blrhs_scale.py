"""Peak memory and time of a sparse Tucker fit at the size of the paper's taxi tensor."""

import argparse
import math

import numpy as np
import torch
from common import ON_DEVICE, parse, peak_gigabytes, sweep_clock

import gputensor as gt

SHAPE, RANK = (265, 265, 24, 7, 25), (4, 4, 5, 2, 2)


def simulated_trips(non_zeros: int) -> torch.Tensor:
    """Events from a Tucker model, drawn until they have filled so many cells."""
    random = np.random.default_rng(0)
    core = random.dirichlet(np.full(math.prod(RANK), 0.3))
    factors = [random.dirichlet(np.ones(n), r).cumsum(1) for n, r in zip(SHAPE, RANK, strict=True)]
    events, places, counts = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    while len(places) < non_zeros:
        size = min(non_zeros - len(places) + 1000, 4_000_000)
        latent = np.unravel_index(random.choice(len(core), size, p=core), RANK)
        indices = [
            (cdf + np.arange(len(cdf))[:, None]).ravel().searchsorted(r + random.random(size)) % n
            for cdf, r, n in zip(factors, latent, SHAPE, strict=True)
        ]
        events = np.append(events, np.ravel_multi_index(indices, SHAPE))
        places, counts = np.unique(events, return_counts=True)
    where = torch.from_numpy(np.stack(np.unravel_index(places, SHAPE)))
    values = torch.from_numpy(counts).double()
    return torch.sparse_coo_tensor(where, values, SHAPE, is_coalesced=True, check_invariants=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--non-zeros", type=int, default=10_000_000)
    parser.add_argument("--epochs", type=int, default=200)
    parser.add_argument("--backend", default="fused")
    arguments = parse(parser)
    y, (times, clock) = simulated_trips(arguments.non_zeros), sweep_clock()
    fit = gt.BLRHS(rank=RANK, prior_strength=1000).fit(
        y, restarts=1, epochs=arguments.epochs, tolerance=0, check_every=1, seed=0,
        backend=arguments.backend, progress=clock, **ON_DEVICE,
    )  # fmt: skip
    first, last = fit.elbo_history[0, [0, -1]]
    print(f"{len(y.values()):,} non-zeros: {np.median(np.diff(times)) * 1e3:.0f} ms an epoch")
    print(f"ELBO from {first:.5g} to {last:.5g}; peak {peak_gigabytes():.2f} GB with the input")


if __name__ == "__main__":
    main()
