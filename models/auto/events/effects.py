"""What has been learnt of the events, and their effects on any steps."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.models.auto.events.keys import offset_of, positions_among
from gputensor.models.inputs.batch import DAYS_IN_LIEU, HOLIDAYS


def days_off(layers: Mapping[str, Tensor]) -> Tensor | None:
    """[series or 1, time]: the steps of a holiday itself. None if there are no holidays."""
    off = [
        (keys > 0) & (offset_of(keys) == 0)
        for name, keys in layers.items()
        if name in (HOLIDAYS, DAYS_IN_LIEU)
    ]
    return torch.stack(torch.broadcast_tensors(*off)).any(0) if off else None


def read_table(table: Tensor, positions: Tensor) -> Tensor:
    """[series, key] at positions [series or 1, time]. The position past the last gives 0."""
    return pad(table, (0, 1)).gather(1, positions.expand(len(table), -1))


class EventEffects(NamedTuple):
    """Logarithms of factors."""

    means: Tensor  # [series, key]
    variances: Tensor
    # [series, phase of the week]: what a day off adds, as it is like the day of rest.
    resting: Tensor

    def on(self, known: Tensor, layers: Mapping[str, Tensor], steps: Tensor) -> tuple[Tensor, ...]:
        """[series, time]: the summed effects, and their variances. steps: since the refit."""
        means = variances = self.means.new_zeros(len(self.means), len(steps))
        for keys in layers.values():
            positions = positions_among(known, keys)
            means = means + read_table(self.means, positions)
            variances = variances + read_table(self.variances, positions)
        if self.resting.shape[1] and (off := days_off(layers)) is not None:
            means = means + off * self.resting[:, steps % self.resting.shape[1]]
        return means.double(), variances.double()
