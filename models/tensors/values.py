"""What dense and sparse tensors share: their layout, and their values' checks and totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.observations import Support, cell_error, faults
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.tensors.folds import Folding
from gputensor.models.tensors.positions import coordinates, is_marked


@dataclass(frozen=True, eq=False)
class FoldedTensor:
    given_shape: tuple[int, ...]
    folding: Folding | None
    absent: Tensor | None  # over the last modes: cells that do not exist
    scale: float | None
    options: RunOptions
    hidden: Tensor | None = field(default=None, kw_only=True)  # sorted flat positions

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.given_shape[:-1], *self.folding.shape) if self.folding else self.given_shape

    def given_indices(self, positions: Tensor) -> list[Tensor]:
        """For each axis of the caller's y, the indices of the cells at flat positions."""
        unfolded = self.folding.unfold_positions(positions) if self.folding else positions
        return coordinates(unfolded, self.given_shape)

    def _without_absent(self, values: Tensor, positions: Tensor) -> Tensor:
        if self.absent is None:
            return values
        return values.masked_fill(is_marked(positions, self.absent), torch.nan)

    def hiding(self, positions: Tensor) -> Self:
        return replace(self, hidden=positions)


class Totals(NamedTuple):
    total: float  # of the observed cells
    log_factorials: float  # Σ ln Γ(value + 1)
    positive: int  # cells
    observed: int
    cells: int

    @property
    def observed_share(self) -> float:
        return self.observed / self.cells

    @staticmethod
    def sums_of(values: Tensor) -> Tensor:
        """The total, the log factorials and the numbers of positive and of missing values."""
        logs = (values + 1).lgamma().nansum()
        return torch.stack([values.nansum(), logs, (values > 0).sum(), values.isnan().sum()])


def as_counts(values: Tensor, scale: float | None) -> Tensor:
    """With a scale, the floor of the scaled values. The allowance keeps float32's 0.7 × 10 at 7."""
    if scale is None:
        return values
    scaled = values * scale
    return (scaled + (2e-7 * scaled).clamp(max=0.01)).floor()


def refuse_bad_values(
    values: Tensor, support: Support, shape: Sequence[int], position_of: Callable[[Tensor], Tensor]
) -> None:
    """values: flat. position_of: from an index into them, the flat position in the caller's y."""
    for bad, problem in faults(values, support, torch.float64):
        if bad.any():
            entry = bad.byte().argmax()
            index = [int(along) for along in coordinates(position_of(entry), shape)]
            hint = "; for continuous data use the link 'real'" if "whole" in problem else ""
            series = index[0] if len(shape) > 1 else 0
            error = cell_error(problem + hint, values[entry], series, index[-1])
            raise error if len(shape) <= 2 else InputError(f"y{index}: {error.problem}")
