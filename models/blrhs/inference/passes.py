"""What a pass over the data gives, whether they are dense or sparse."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.execution.process_group import ProcessGroup


def zeros_like(tables: list[Tensor]) -> list[Tensor]:
    return [table.new_zeros(table.shape) for table in tables]


class PassResult(NamedTuple):
    """With m the product of some tables. The lists have a derivative by each table."""

    derivatives: list[Tensor]  # of the observed cells' log score
    missing: list[Tensor]  # of Σ m over the missing cells, at a second set of tables; or empty
    log_score: Tensor  # [batch], or zeros if it was not asked for

    def over(self, processes: ProcessGroup) -> "PassResult":
        """Summed over the processes, in one exchange."""
        if processes.size == 1:
            return self
        parts, count = [*self.derivatives, *self.missing, self.log_score], len(self.derivatives)
        totals = processes.total(torch.cat([part.flatten().double() for part in parts]))
        pieces = zip(totals.split([part.numel() for part in parts]), parts, strict=True)
        *sums, log_score = (piece.view(part.shape) for piece, part in pieces)
        return PassResult(sums[:count], sums[count:], log_score)
