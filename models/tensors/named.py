"""A tensor that knows its modes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.observations import as_tensor


@dataclass(frozen=True, eq=False, repr=False)
class NamedTensor:
    """A tensor whose modes have names and labels, such as series × hour × weekday × week.

    `gt.fold_calendar` and `gt.count_events` make one, and `BLRHS.fit` takes it whole. `values` is
    dense or sparse, and `labels` says what the indices of each mode stand for. `absent` marks the
    calendar's cells in which no time falls, such as most weeks 53.
    """

    values: Tensor  # dense, or sparse COO
    labels: Mapping[str, Sequence[Any]]  # for each mode in order, what its indices stand for
    absent: Tensor  # over the calendar's modes: cells that no time falls in, such as most weeks 53
    cell_of_step: Tensor  # for each step of the table, its flat position among the calendar's modes

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the modes, in the order of the axes."""
        return tuple(self.labels)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{mode}: {len(labels)}" for mode, labels in self.labels.items())
        return f"NamedTensor({sizes}{', sparse' if self.values.is_sparse else ''})"

    def unfold(self, tensor: Any) -> Tensor:
        """[..., *calendar modes] as [..., time]. Steps in one cell share its value equally."""
        values, calendar = as_tensor("tensor", tensor, self.absent.device), self.absent.shape
        if values.shape[-len(calendar) :] != calendar:
            raise InputError(
                f"the tensor's last modes must be {list(calendar)}, but it is {list(values.shape)}"
            )
        sharing = self.cell_of_step.bincount()[self.cell_of_step]
        return values.flatten(-len(calendar))[..., self.cell_of_step] / sharing
