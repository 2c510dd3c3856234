"""What a tensor's values mean, and their checks and totals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.observations import Support, cell_error, faults
from gputensor.models.tensors.positions import coordinates


class Totals(NamedTuple):
    total: float  # of the observed cells
    log_factorials: float  # Σ ln Γ(value + 1)
    positive: int  # cells
    observed: int
    cells: int

    @property
    def observed_share(self) -> float:
        return self.observed / self.cells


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
            index = [int(one) for one in coordinates(position_of(entry), shape)]
            hint = "; for continuous data use the link 'real'" if "whole" in problem else ""
            error = cell_error(
                problem + hint, values[entry], index[0] * (len(shape) > 1), index[-1]
            )
            raise error if len(shape) <= 2 else InputError(f"y{index}: {error.problem}")
