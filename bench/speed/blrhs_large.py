"""A simulated sparse tensor of 100 million non-zeros: memory, and error by the number of passes."""

import argparse
import logging

import torch

import gputensor as gt
from bench.common import peak_gigabytes

SIDE, RANK, MEAN, HIDDEN_SHARE = 1000, 10, 0.13, 5e-4


def simulated(entries: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """CP counts, slice by slice until there are enough; and the hidden cells' counts and rates."""
    random = torch.Generator().manual_seed(0)

    def factors(size: int) -> torch.Tensor:
        return torch.empty(size, RANK).exponential_(generator=random).square() / 2

    second, third = factors(SIDE), factors(SIDE)
    indices = torch.empty(3, entries, dtype=torch.int64)
    values, hidden, done, rows = torch.empty(entries, dtype=torch.float64), [], 0, 0
    while done < entries:
        rates = (MEAN / RANK * (second * factors(1)) @ third.T).flatten()
        counts = torch.poisson(rates, random)
        unseen = torch.randint(
            len(rates), (int(HIDDEN_SHARE * len(rates)),), generator=random
        ).unique()
        positions = counts.index_fill(0, unseen, torch.nan).nonzero()[: entries - done, 0]
        own, unseen = slice(done, done + len(positions)), unseen[unseen <= positions[-1]]
        indices[0, own], indices[1, own], indices[2, own] = (
            rows,
            positions // SIDE,
            positions % SIDE,
        )
        hidden.append(torch.stack([counts[unseen], rates[unseen]]))
        values[own] = counts.index_fill(0, unseen, torch.nan)[positions]
        done, rows = own.stop, rows + 1
    shape = rows, SIDE, SIDE
    y = torch.sparse_coo_tensor(indices, values, shape, is_coalesced=True, check_invariants=False)
    return y, *torch.cat(hidden, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=100_600_000, help="with the hidden ones")
    parser.add_argument("--passes", type=int, nargs="*", default=[1, 2, 3])
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    y, truth, rates = simulated(given.entries)
    print(f"shape {list(y.shape)}, {given.entries - len(truth):,} non-zeros, {len(truth):,} hidden")
    print(f"true rates: RMSE {(rates - truth).square().mean().sqrt():.4f}", flush=True)
    runs = [{"epochs": passes, "stochastic_epochs": passes} for passes in given.passes]
    for run in (*runs, {}):
        fit = gt.BLRHS(rank=RANK, criterion="elbo").fit(y, restarts=1, seed=0, **run)
        error, epochs = (fit.gaps().mean - truth).square().mean().sqrt(), fit.epochs
        del fit
        peak = peak_gigabytes()
        print(f"{run or 'default'}: {epochs} epochs, RMSE {error:.4f}, {peak:.2f} GB", flush=True)
