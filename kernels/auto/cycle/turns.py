"""What the other turns of a cycle say about each step.

A step's effect never comes from its own turn. So a season is judged as a forecast is, and the
filters' records on the adjusted history are honest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Band, Blur, Cycle
from gputensor.kernels.auto.cycle.layout import Blurs
from gputensor.kernels.auto.cycle.smoothing import blurred
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.random.tallies import repeatable

# A spike keeps the share t² / (t² + this) of its size, where t is its size in standard errors.
SPIKE_PRIOR_WEIGHT = 4.0
# A mean with less weight behind it counts as zero.
LEAST_SUPPORT, LEAST_BLURRED_SUPPORT = 2e-4, 0.02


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
    def blurs(self) -> Blurs:
        each = torch.eye(self.cycle.phases, dtype=torch.float64, device=self.positions.device)
        weights = torch.cat([*(blurred(each, band.fine).T for band in self.cycle.bands), each])
        owners, phases = weights.nonzero(as_tuple=True)
        starts = torch.searchsorted(owners.contiguous(), torch.arange(len(weights) + 1).to(owners))
        return Blurs(starts, phases, weights[owners, phases])

    def sums(self, values: Tensor) -> Tensor:
        """[..., time] to [..., turn and the next, phase]: the discounted sums of other turns."""
        tables = values.new_zeros(*values.shape[:-1], self.count * self.cycle.phases)
        if self.cycle.is_uneven:
            repeatable.index_add_(tables, -1, self.beside, values * self.slips.abs())
            values = values * (1 - self.slips.abs())
        tables = repeatable.index_add_(tables, -1, self.positions, values).unflatten(
            -1, (self.count, -1)
        )
        return (tables.mT.contiguous() @ self._weights).mT.contiguous()

    def read(self, sums: Tensor, blur: Blur = 0) -> Tensor:
        sums = blurred(sums, blur)
        return torch.cat([sums.flatten(-2)[..., self.positions], sums[..., -1, :]], -1)

    def bands(self, sums: Tensor) -> Iterator[tuple[Band, Tensor, Tensor]]:
        """Each band with its means and their weights. sums: of weighted values, and of weights."""
        means: dict[Blur | None, Tensor] = {}
        for band in self.cycle.bands:
            total, weight = self.read(sums, band.fine)
            means[band.fine] = total / (weight + TINY)
            detail = means[band.fine] - means.get(band.coarse, 0)
            least = LEAST_BLURRED_SUPPORT if band.fine else LEAST_SUPPORT
            yield band, detail * (weight > least), weight


def spikes(means: Tensor, weights: Tensor, deviation: Tensor) -> Tensor:
    """The means that stand out from noise of this deviation, and little of the others."""
    evidence = means.square() * weights / (deviation.square() + TINY)
    return means * evidence / (evidence + SPIKE_PRIOR_WEIGHT)
