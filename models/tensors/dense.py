"""A dense tensor that is read in slabs, from memory or from a mapped file."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gputensor.models.execution.chunks import CHUNK_CELLS
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.observations import Support, as_tensor
from gputensor.models.tensors.positions import flat_positions
from gputensor.models.tensors.values import FoldedTensor, Totals, as_counts, refuse_bad_values

# A slice of every mode. Its cells are consecutive in row-major order.
Slab = tuple[slice, ...]


def slabs(shape: Sequence[int], cells: int = CHUNK_CELLS, multiple: int = 1) -> Iterator[Slab]:
    """Cover a tensor in row-major order with slabs of at most so many cells.

    multiple: of which the number of slabs should be one.
    """
    cut = next(mode for mode in range(len(shape)) if math.prod(shape[mode + 1 :]) <= cells)
    pieces = -(-shape[cut] // (cells // math.prod(shape[cut + 1 :])))
    pieces = min(pieces + -pieces % multiple, shape[cut])
    edges = [piece * shape[cut] // pieces for piece in range(pieces + 1)]
    rest = [slice(0, size) for size in shape[cut + 1 :]]
    for lead in itertools.product(*map(range, shape[:cut])):
        for start, stop in itertools.pairwise(edges):
            yield *(slice(index, index + 1) for index in lead), slice(start, stop), *rest


def own_slabs(
    shape: Sequence[int], processes: ProcessGroup, cells: int = CHUNK_CELLS
) -> list[Slab]:
    """This process's stretch of the tensor."""
    every = list(slabs(shape, min(cells, -(-math.prod(shape) // processes.size)), processes.size))
    return every[processes.share(len(every))]


def first_position(slab: Slab, shape: Sequence[int]) -> int:
    return int(flat_positions(torch.tensor([part.start for part in slab]), shape))


@dataclass(frozen=True, eq=False)
class DenseTensor(FoldedTensor):
    """Counts in the folded shape. Absent and hidden cells read as NaN, like the missing ones."""

    y: Any  # as given: a float64 tensor, or a memory map

    @property
    def mapped(self) -> bool:
        return not isinstance(self.y, Tensor)

    def given(self, index: tuple[Any, ...]) -> Tensor:
        """y[index], as the caller gave it."""
        if self.mapped:
            index = tuple(i.cpu().numpy() if isinstance(i, Tensor) else i for i in index)
        return as_tensor("y", self.y[index], self.options.device)

    def check(self, support: Support) -> None:
        for slab in own_slabs(self.y.shape, self.options.processes):
            start = first_position(slab, self.y.shape)
            values = self.given(slab).flatten()
            refuse_bad_values(values, support, self.y.shape, lambda i, start=start: start + i)  # type: ignore[misc]

    @cached_property
    def _steps(self) -> Tensor:
        assert self.folding is not None
        return self.folding.step_of_cells(self.options.device)

    def read(self, slab: Slab) -> Tensor:
        """It may share memory with y."""
        index: tuple[Any, ...] = slab
        if self.folding:
            lead = self.y.ndim - 1
            index = (*slab[:lead], self._steps[slab[lead:]])
        values = as_counts(self.given(index), self.scale)
        if self.absent is not None:
            values = values.masked_fill(self.absent[slab[-self.absent.ndim :]], torch.nan)
        if self.hidden is not None:
            start = first_position(slab, self.shape)
            bounds = self.hidden.new_tensor([start, start + values.numel()])
            inside = self.hidden[slice(*torch.searchsorted(self.hidden, bounds).tolist())]
            values = values.flatten().index_fill(0, inside - start, torch.nan).view(values.shape)
        return values

    @cached_property
    def totals(self) -> Totals:
        processes, cells = self.options.processes, math.prod(self.shape)
        sums = torch.zeros(4, dtype=torch.float64, device=self.options.device)
        for slab in own_slabs(self.shape, processes):
            sums += Totals.sums_of(self.read(slab))
        total, logs, positive, missing = processes.total(sums).tolist()
        return Totals(total, logs, int(positive), cells - int(missing), cells)

    @cached_property
    def gaps(self) -> Tensor:
        """The sorted flat positions of the cells that exist and are missing."""
        found = [torch.empty(0, dtype=torch.int64, device=self.options.device)]
        for slab in own_slabs(self.shape, self.options.processes):
            missing = self.read(slab).isnan()
            if self.absent is not None:
                missing &= ~self.absent[slab[-self.absent.ndim :]]
            found.append(missing.flatten().nonzero()[:, 0] + first_position(slab, self.shape))
        return self.options.processes.join(torch.cat(found))

    @cached_property
    def marginals(self) -> list[Tensor]:
        """For each mode, the mean count at each index; NaN where no cell is observed."""
        shape = self.shape
        sums = [torch.zeros(2, n, dtype=torch.float64, device=self.options.device) for n in shape]
        for slab in own_slabs(shape, self.options.processes):
            values = self.read(slab)
            both = torch.stack([values.nan_to_num(), ~values.isnan()])[..., None]
            for mode, part in enumerate(slab):
                sums[mode][:, part] += both.sum([1 + m for m in range(len(shape) + 1) if m != mode])
        return [total / count for total, count in map(self.options.processes.total, sums)]

    def at(self, positions: Tensor) -> Tensor:
        """The counts at flat positions, hidden or not."""
        values = as_counts(self.given(tuple(self.given_indices(positions))), self.scale)
        return self._without_absent(values, positions)
