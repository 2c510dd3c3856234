"""The past counts that each origin may resample.

Nothing here reads a count from the origin on, but for the pack, which is that of the last refit.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.scale import expand
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.query import Query, read_steps


def _common_divisor(numbers: Tensor) -> Tensor:
    """[series, 1]; 1 if they are all zero."""
    while (length := numbers.shape[1]) > 1:
        numbers = torch.gcd(*pad(numbers, (0, length % 2)).chunk(2, 1))
    return numbers.clamp(min=1)


@dataclass(frozen=True)
class Past:
    """The counts that each origin may use: its last ones, since the filters' last restart."""

    window: Window
    query: Query

    @cached_property
    def y(self) -> Tensor:
        """[series, time], in packs; NaN where the filters skip it."""
        return self._counts / self.pack[:, 0]

    @cached_property
    def _counts(self) -> Tensor:
        """A sale that the seasons now rule out says nothing of the other steps."""
        window, values = self.window, self.window.values
        skipped = window.zero_runs.skipped | window.dormant | window.out_of_season & (values > 0)
        return expand(values).round_().masked_fill_(skipped, torch.nan)

    @cached_property
    def settled(self) -> slice:
        """The last steps before the refit."""
        return slice(max(self.window.refitted - self.window.clock.memory, 0), self.window.refitted)

    @cached_property
    def pack(self) -> Tensor:
        """[series, 1, 1]"""
        counts = self._counts[:, self.settled].nan_to_num().long()
        return _common_divisor(counts * self.window.is_whole).double()[..., None]

    @cached_property
    def _steps(self) -> Tensor:
        return torch.arange(self.y.shape[1], device=self.y.device)

    @cached_property
    def first(self) -> Tensor:
        """[series, origin]: the step of the last restart."""
        restarts = (self._steps * self.window.zero_runs.restarts).cummax(1).values
        return pad(restarts, (1, 0))[:, self.query.origins]

    def sums(self, values: Tensor, *spans: int) -> Tensor:
        """[series, origin, span]: over the steps with a count, by default of the whole memory."""
        passed = pad(repeatable.cumsum(values.where(~self.y.isnan(), 0), 1), (1, 0))
        origins, spans = self.query.origins[:, None], spans or (self.window.clock.memory,)
        starts = self.first[..., None].maximum(origins - constant(spans, origins))
        return passed[:, origins] - read_steps(passed, starts)

    @cached_property
    def _served(self) -> tuple[Tensor, Tensor]:
        """[series or 1, time]: the first origin that uses each step, and the next that does not."""
        origins = self.query.origins
        starts = self.first.maximum(origins - self.window.clock.memory)
        steps = self._steps.expand_as(self.y).contiguous()
        first = torch.searchsorted(origins, self._steps, right=True)
        return first, torch.searchsorted(starts, steps, right=True)

    def tally(self, bins: Tensor, weights: Tensor, size: int) -> Tensor:
        """[series, origin, bin]: the whole weights of the steps in its memory, by their bins."""
        (first, last), weights = self._served, weights.long()
        changes = weights.new_zeros(len(weights), (len(self.query.origins) + 1) * size)
        changes.scatter_add_(1, first * size + bins, weights)
        changes.scatter_add_(1, last.maximum(first) * size + bins, -weights)
        return changes.unflatten(1, (-1, size))[:, :-1].cumsum(1).double()
