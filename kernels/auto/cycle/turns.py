"""What the other turns of a cycle say about each step.

A step's effect never comes from its own turn. So a season is judged as a forecast is, and the
filters' records on the adjusted history are honest.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.layout import Blur
from gputensor.kernels.auto.cycle.smoothing import blurred
from gputensor.kernels.random.tallies import repeatable


@dataclass(frozen=True)
class Turns:
    """A cycle over a stretch of steps. Results have a column for each step, and then one for each
    phase of the next turn.
    """

    cycle: Cycle
    positions: Tensor  # [time]: in a table [turn, phase]
    slips: Tensor  # [time]: how far each step lies from the middle of its phase
    count: int
    gap: int  # turns nearer than this may lie within a forecast's horizon

    @classmethod
    def of(
        cls, cycle: Cycle, steps: Tensor, refit: int, first_day: int | None, horizon: int
    ) -> "Turns":
        """horizon: the steps of a forecast's horizon."""
        turn, phase = cycle.locate(steps, refit, first_day)
        turn = turn - turn[0]
        count = int(turn[-1]) + 1
        gap = 1 if cycle.sudden else max(1, min(math.ceil(horizon / cycle.period), count // 6))
        return cls(cycle, turn * cycle.phases + phase, cycle.slips(steps, refit), count, gap)

    @cached_property
    def _weights(self) -> Tensor:
        """[turn, each turn and the next]"""
        turns = torch.arange(self.count + 1, device=self.positions.device)
        fading = (-(turns.double() / self.cycle.memory).clamp(max=50)).exp()
        apart = (turns[:-1, None] - turns).abs()
        weights = (fading * (turns >= self.gap) / fading[self.gap])[apart]
        weights[:, -1] = fading[apart[:, -1] - 1]
        return weights

    @cached_property
    def beside(self) -> Tensor:
        """[time]: the position toward which each step slips."""
        last = self.count * self.cycle.phases - 1
        return (self.positions + self.slips.sign().long()).clamp(0, last)

    @cached_property
    def cells(self) -> Tensor:
        """[column]: in a table [turn and the next, phase]."""
        ahead = torch.arange(self.cycle.phases, device=self.positions.device)
        return torch.cat([self.positions, self.count * self.cycle.phases + ahead])

    @cached_property
    def phases(self) -> Tensor:
        """[column]"""
        return self.cells % self.cycle.phases

    @cached_property
    def blur(self) -> Blur:
        each = torch.eye(self.cycle.phases, dtype=torch.float64, device=self.positions.device)
        weights = blurred(each, self.cycle.blur).T
        owners, phases = weights.nonzero(as_tuple=True)
        starts = torch.searchsorted(owners.contiguous(), torch.arange(len(weights) + 1).to(owners))
        return Blur(starts, phases, weights[owners, phases])

    def of_others(self, values: Tensor) -> Tensor:
        """[..., time] to [..., column]: the discounted sums of the other turns at each phase."""
        tables = values.new_zeros(*values.shape[:-1], self.count * self.cycle.phases)
        if self.cycle.is_uneven:
            repeatable.index_add_(tables, -1, self.beside, values * self.slips.abs())
            values = values * (1 - self.slips.abs())
        repeatable.index_add_(tables, -1, self.positions, values)
        sums = (tables.unflatten(-1, (self.count, -1)).mT.contiguous() @ self._weights).mT
        return blurred(sums.contiguous(), self.cycle.blur).flatten(-2)[..., self.cells]
