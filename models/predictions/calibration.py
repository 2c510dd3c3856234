"""A fit's check of its own intervals, on counts that it has seen."""

import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import logger

# A check looks at so many steps of so many series, with so many draws of each count. Of the 40
# ranks among 39 draws, the middle 36 are an exact 90% interval.
STEPS, SERIES, REPLICATES = 128, 256, 39
# Less coverage than this gets a warning, unless chance would give as little this often.
_LEAST_OVERALL, _LEAST_IN_A_SERIES, _CHANCE = 0.8, 0.6, 1e-4
# So does a mean PIT that is this far from a half, and so many of its standard errors.
_MOST_SHIFT, _SHIFT_ERRORS = 0.2, 5.0


class Checked(NamedTuple):
    pits: Tensor  # [row, step]: uniform if the distributions are right; NaN is left out
    series: Tensor  # [row]: its own number
    remedy: str
    # [row, step]: the distributions' means, if they did not see the count
    forecasts: Tensor | None = None


def spread_over(count: int, most: int, device: torch.device) -> Tensor:
    """Up to so many evenly spaced positions."""
    kept = min(count, most)
    return torch.arange(kept, device=device) * count // max(kept, 1)


def pits_among(y: Tensor, drawn: Tensor, rng: Rng) -> Tensor:
    """Of y [row, step] among its predictive draws [row, step, draw]. Ties are broken at random."""
    below, equal = (drawn < y[..., None]).sum(2), (drawn == y[..., None]).sum(2)
    ranks = below + draws.index_below(equal + 1, rng)
    return ((ranks.double() + 0.5) / (drawn.shape[2] + 1)).masked_fill(y.isnan(), math.nan)


def _too_few(covered: Tensor, cells: Tensor, least: float, chance: float) -> Tensor:
    unlikely = torch.as_tensor(scipy.special.bdtr(covered.numpy(), cells.numpy(), 0.9) < chance)
    return unlikely & (covered < least * cells)


def _narrow_intervals(pits: Tensor, series: Tensor) -> str | None:
    covered, cells = ((pits > 0.05) & (pits < 0.95)).sum(1), (~pits.isnan()).sum(1)
    failing = _too_few(covered, cells, _LEAST_IN_A_SERIES, _CHANCE / len(pits))
    if not (failing.any() or _too_few(covered.sum(), cells.sum(), _LEAST_OVERALL, _CHANCE)):
        return None
    shares = (covered / cells).nan_to_num(math.inf)
    worst = int(shares.argmin())
    among = f", and {shares[worst]:.0%} in the worst series, number {int(series[worst])}"
    return (
        f"is too sure: its 90% intervals hold {covered.sum() / cells.sum():.0%} of the counts "
        f"that it checked{among if len(pits) > 1 else ''}"
    )


def _pull_to_the_mean(pits: Tensor, forecasts: Tensor) -> str | None:
    """Intervals that hold enough counts in all may still be off at every low or high level."""
    forecasts = forecasts.masked_fill(pits.isnan(), math.nan)
    low, high = forecasts.nanquantile(forecasts.new_tensor([0.25, 0.75]), 1, keepdim=True)
    for name, chosen in (("lowest", forecasts < low), ("highest", forecasts > high)):
        shift = float(pits[chosen].mean()) - 0.5
        if abs(shift) > max(_MOST_SHIFT, _SHIFT_ERRORS / (12 * max(int(chosen.sum()), 1)) ** 0.5):
            return (
                f"does not follow the level: the {name} quarter of its forecasts is too "
                f"{'high' if shift < 0 else 'low'}, with a mean PIT of {0.5 + shift:.2f} for 0.5"
            )
    return None


def warn_if_off(name: str, found: Checked) -> None:
    if found.pits.is_meta:  # it holds no values
        return
    pits = found.pits.cpu()
    fault = _narrow_intervals(pits, found.series)
    if not fault and found.forecasts is not None:
        fault = _pull_to_the_mean(pits, found.forecasts.cpu())
    if fault:
        logger.warning("%s %s; %s", name, fault, found.remedy)
