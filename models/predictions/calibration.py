"""A fit's check of its own intervals, on counts that it has seen."""

import logging
import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng

# A check looks at so many steps of so many series, with so many draws of each count. Of the 40
# ranks among 39 draws, the middle 36 are an exact 90% interval.
STEPS, SERIES, REPLICATES = 128, 256, 39
# Less coverage than this gets a warning, unless chance would give as little this often.
_LEAST_OVERALL, _LEAST_IN_A_SERIES, _CHANCE = 0.8, 0.6, 1e-4


class Replicates(NamedTuple):
    y: Tensor  # [row, step]; NaN is left out
    drawn: Tensor  # [row, step, draw]
    series: Tensor  # [row]: its own number
    remedy: str  # for intervals that are too narrow


def spread_over(count: int, most: int, device: torch.device) -> Tensor:
    """Up to so many evenly spaced places."""
    kept = min(count, most)
    return torch.arange(kept, device=device) * count // max(kept, 1)


def check_coverage(name: str, found: Replicates, rng: Rng) -> None:
    """Warn if the 90% intervals are clearly too narrow."""
    y, replicates, series, remedy = found
    if y.is_meta:  # it holds no values
        return
    below, equal = ((replicates < y[..., None]).sum(2), (replicates == y[..., None]).sum(2))
    rank = below + draws.index_below(equal + 1, rng)
    tail = (replicates.shape[2] + 1) // 20
    covered = ((rank >= tail) & (rank <= replicates.shape[2] - tail) & ~y.isnan()).sum(1).cpu()
    cells = (~y.isnan()).sum(1).cpu()

    def too_few(covered: Tensor, cells: Tensor, least: float, chance: float) -> Tensor:
        unlikely = torch.as_tensor(scipy.special.bdtr(covered.numpy(), cells.numpy(), 0.9) < chance)
        return unlikely & (covered < least * cells)

    failing = too_few(covered, cells, _LEAST_IN_A_SERIES, _CHANCE / len(y))
    if not (failing.any() or too_few(covered.sum(), cells.sum(), _LEAST_OVERALL, _CHANCE)):
        return
    shares = (covered / cells).nan_to_num(math.inf)
    worst = int(shares.argmin())
    among = f", and {shares[worst]:.0%} in the worst series, number {int(series[worst])}"
    logging.getLogger("gputensor").warning(
        "%s is too sure: its 90%% intervals hold %.0f%% of the counts that it checked%s; %s",
        *(name, 100 * float(covered.sum() / cells.sum()), among if len(y) > 1 else "", remedy),
    )
