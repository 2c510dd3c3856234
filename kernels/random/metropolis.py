"""A Metropolis step on the logs of many positive numbers, each accepted on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng

LONGEST_STEP = 3.0


def random_steps(spread: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Steps, and the log ratios that they must reach. spread: a guess at the target's deviation.

    The steps are Cauchy, so a guess that is ten times too small still serves.
    """
    turn, threshold = draws.uniform(spread[..., None].expand(*spread.shape, 2), rng).unbind(-1)
    steps = 2 * spread * (torch.pi * (turn - 0.5)).tan()
    return steps.clamp(-LONGEST_STEP, LONGEST_STEP), threshold.log()


def move_positive(
    values: Tensor, log_density: Callable[[Tensor], Tensor], spread: Tensor, rng: Rng
) -> Tensor:
    """log_density: that of ln value, as a function of values with a further leading axis."""
    steps, threshold = random_steps(spread.expand_as(values), rng)
    proposal = values * steps.exp()
    old, new = log_density(torch.stack([values, proposal]))
    return proposal.where(threshold < new - old, values)
