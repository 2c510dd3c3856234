"""Which forecasts are asked for: some leads from each of some origins."""

from typing import NamedTuple

import torch
from torch import Tensor


class Query(NamedTuple):
    """A lead counts from 0, the step at the origin, which is the first that is not yet known."""

    origins: Tensor  # [origin], rising
    leads: Tensor  # [series or 1, origin, lead]
    reach: int  # above every lead

    @classmethod
    def every_lead(cls, origins: Tensor, reach: int) -> "Query":
        leads = torch.arange(reach, device=origins.device)
        return cls(origins, leads.expand(1, len(origins), -1), reach)

    @property
    def targets(self) -> Tensor:
        return self.origins[:, None] + self.leads

    def last_turn(self, period: int) -> Tensor:
        """The last step before the origin that has each target's phase."""
        return self.targets - period * (self.leads // period + 1)

    def at(self, values: Tensor) -> Tensor:
        """[series, time] at the targets."""
        return read_steps(values, self.targets)

    def of_leads(self, values: Tensor) -> Tensor:
        """[series, origin, every lead] at the leads."""
        return values.gather(2, self.leads.expand(len(values), -1, -1))


def read_steps(values: Tensor, steps: Tensor) -> Tensor:
    """[series, time] at the steps [series or 1, ...], or at the nearest that there are."""
    flat = steps.clamp(0, values.shape[1] - 1).flatten(1).expand(len(values), -1)
    return values.gather(1, flat).view(-1, *steps.shape[1:])
