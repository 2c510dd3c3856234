"""Shocks that all series share: a step's scale is δ sₜ, and ln s is a stationary AR(1).

Without them a busy day or a long speech must come from the factors, which then forget quickly.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.runtime.backend import Array


class ShockProcess(NamedTuple):
    """Each is [chain, 1]."""

    sd: Array  # σ, of ln s
    memory: Array  # ρ


def innovation_variance(process: ShockProcess) -> Tensor:
    return process.sd.square() * (1 - process.memory.square())


def energies(logs: Tensor, process: ShockProcess) -> Tensor:
    """[..., chain, time]: minus each step's log prior density, less its constant."""
    later = (logs[..., 1:] - process.memory * logs[..., :-1]).square()
    first = (logs[..., :1] / process.sd).square()
    return torch.cat([first, later / innovation_variance(process)], -1) / 2


def prior_gain(logs: Tensor, own: slice, steps: Tensor, process: ShockProcess) -> Tensor:
    """[chain, own step]: the change of the log prior, if each of those steps moved alone."""
    both = logs.repeat(2, 1, 1)
    both[1, :, own] += steps
    old, new = pad(energies(both, process), (0, 1))
    return ((old - new)[:, :-1] + (old - new)[:, 1:])[:, own]


def halves(steps: int) -> list[slice]:
    """The even steps and the odd ones. Given the others, those of a half are independent."""
    return [slice(first, steps, 2) for first in range(min(2, steps))]
