"""How a surprise moves the later forecasts."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable


def decays(keeping: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
    """kᶫ, and k + k² + … + kᶫ, for the share k that a step keeps and the lead l."""
    power = keeping.clamp(min=1e-6).log().mul(leads).clamp(min=-60).exp()
    return power, (keeping * (1 - power) / (1 - keeping)).where(keeping < 1 - 1e-9, leads)


class Response(NamedTuple):
    """The fields have one shape."""

    level: Tensor
    slope: Tensor
    transient: Tensor
    damping: Tensor
    persistence: Tensor

    def growth(self, leads: int) -> Tensor:
        """[..., lead]: the variance of an error over that of the first."""
        later = torch.arange(1, leads, dtype=self.level.dtype, device=self.level.device)
        level, slope, transient, damping, persistence = (one[..., None] for one in self)
        moves = level + slope * decays(damping, later)[1]
        moves = moves + transient * decays(persistence, later)[0]
        return repeatable.cumsum(torch.cat([torch.ones_like(level), moves.square()], -1), -1)
