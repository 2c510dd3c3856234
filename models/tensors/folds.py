"""Fold a time axis by nested periods into period₁ × … × periodₙ × cycles, and back."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, position, whole_number
from gputensor.models.inputs.observations import as_tensor, choose_device
from gputensor.models.tensors.positions import coordinates, flat_positions


def check_seasons(seasons: Iterable[Any]) -> tuple[int, ...]:
    periods = [int(p) if isinstance(p, float) and p.is_integer() else p for p in listed(seasons)]
    return tuple(whole_number("each of seasons", period) for period in periods)


@dataclass(frozen=True)
class Folding:
    """seasons: each period in units of the one before. start: the first step's phase in a cycle."""

    seasons: tuple[int, ...]
    start: int
    steps: int

    @classmethod
    def checked(cls, seasons: Iterable[Any], start: int, steps: int) -> "Folding":
        periods = check_seasons(seasons)
        if steps < (cycle := math.prod(periods)):
            product = f" = {cycle:,}" if len(periods) > 1 else ""
            raise InputError(
                f"the series has {steps:,} steps, which is less than one cycle of "
                f"{' × '.join(map(str, periods))}{product}; each period counts in units of the "
                "one before, so hours in a week are 24, 7. "
                "Give shorter seasons, or none: seasons=() or --seasons none"
            )
        return cls(periods, position("start", start, cycle), steps)

    @property
    def cycle(self) -> int:
        return math.prod(self.seasons)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.seasons, -(-(self.start + self.steps) // self.cycle)

    def step_of_cells(self, device: torch.device) -> Tensor:
        """In the folded shape: each cell's step, or −1 where a partial cycle has none."""
        steps = torch.arange(math.prod(self.shape), device=device) - self.start
        steps = steps.masked_fill((steps < 0) | (steps >= self.steps), -1)
        return steps.view(self.shape[::-1]).permute(*reversed(range(len(self.shape)))).contiguous()

    def fold_positions(self, positions: Tensor) -> Tensor:
        """Flat positions in [..., time] as flat positions in [..., *shape]."""
        indices = coordinates(positions % self.steps + self.start, self.shape[::-1])[::-1]
        return positions // self.steps * math.prod(self.shape) + flat_positions(indices, self.shape)

    def unfold_positions(self, positions: Tensor) -> Tensor:
        steps = self.step_of_cells(positions.device).flatten()
        return positions // len(steps) * self.steps + steps[positions % len(steps)]

    def unfold(self, tensor: Tensor) -> Tensor:
        last = tuple(range(-len(self.shape), 0))
        series = tensor.movedim(last, last[::-1]).flatten(last[0])
        return series[..., self.start : self.start + self.steps]


def fold(y: Any, seasons: Sequence[int], *, start: int = 0) -> Tensor:
    """Fold the last axis of y by its seasons, from [..., time] to [..., *seasons, cycle].

    NaN completes the first and the last cycle.

    seasons: nested periods, such as (24, 7) for the hours of weeks.
    start: the position of the first step in its cycle, counted in steps.
    """
    values = torch.atleast_1d(as_tensor("y", y, choose_device(None, y)))
    steps = Folding.checked(seasons, start, values.shape[-1]).step_of_cells(values.device)
    return values[..., steps].masked_fill(steps < 0, torch.nan)


def unfold(
    tensor: Any, seasons: Sequence[int], *, start: int = 0, steps: int | None = None
) -> Tensor:
    """Unfold a tensor [..., *seasons, cycle] to [..., time]. It is the inverse of `fold`.

    seasons: nested periods, such as (24, 7) for the hours of weeks.
    start: the position of the first step in its cycle.
    steps: the length of the series. By default it runs to the end of the last cycle.
    """
    values = as_tensor("tensor", tensor, choose_device(None, tensor))
    periods = check_seasons(seasons)
    if not values.ndim or values.shape[-1 - len(periods) : -1] != periods:
        raise InputError(
            f"a tensor folded by {periods} has the shape [..., {', '.join(map(str, periods))}, "
            f"cycles], not {list(values.shape)}"
        )
    start = position("start", start, math.prod(periods))
    most = math.prod(periods) * values.shape[-1] - start
    if steps is not None and whole_number("steps", steps) > most:
        raise InputError(f"steps is {steps}, but the tensor holds {most}")
    return Folding(periods, start, most).unfold(values)[..., :steps]
