"""A sparse tensor: the positions and values of its stored cells. Its work is done in chunks."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.observations import sparse_tensor
from gputensor.models.tensors.positions import coordinates, find
from gputensor.models.tensors.values import FoldedTensor, Totals, as_counts


@dataclass(frozen=True, eq=False)
class SparseTensor(FoldedTensor):
    """Counts in the folded shape. It has the members of `DenseTensor` that do not read slabs."""

    positions: Tensor  # sorted and flat; none is absent
    values: Tensor  # as given, in float64; NaN is missing

    @property
    def y(self) -> Tensor:
        """As given, as coalesced COO."""
        indices, shape = torch.stack(self.given_indices(self.positions)), self.given_shape
        y = sparse_tensor(indices, self.values, shape)
        return y.coalesce()

    @cached_property
    def _unseen(self) -> Tensor:
        unseen = self.values.isnan()
        if self.hidden is not None:
            stored, index = find(self.hidden, self.positions)
            unseen[index[stored]] = True
        return unseen

    def seen_counts(self, cells: slice, within: slice = slice(None)) -> Tensor:
        """Of some stored cells. A missing or hidden one has zero."""
        counts = as_counts(self.values[cells][within], self.scale)
        return counts.masked_fill(self._unseen[cells][within], 0)

    @cached_property
    def totals(self) -> Totals:
        sums, cells = self.values.new_zeros(4), math.prod(self.shape)
        for some in row_chunks(len(self.positions), 1):
            sums += Totals.sums_of(self.seen_counts(some))
        total, logs, positive, _ = sums.tolist()
        missing = len(self.gaps)
        if self.absent is not None:
            missing += int(self.absent.sum()) * (cells // self.absent.numel())
        return Totals(total, logs, int(positive), cells - missing, cells)

    @cached_property
    def gaps(self) -> Tensor:
        gaps = self.positions[self.values.isnan()]
        return gaps if self.hidden is None else torch.cat([gaps, self.hidden]).sort().values

    @cached_property
    def marginals(self) -> list[Tensor]:
        shape, sums = self.shape, [self.values.new_zeros(size) for size in self.shape]
        for some in row_chunks(len(self.positions), len(shape)):
            counts = self.seen_counts(some)
            for total, index in zip(sums, coordinates(self.positions[some], shape), strict=True):
                total += index.bincount(counts, len(total))
        exists = self.values.new_ones(()) if self.absent is None else (~self.absent).double()
        exists = exists.reshape(*[1] * (len(shape) - exists.ndim), *exists.shape, 1)
        means = []
        for mode, missing in enumerate(coordinates(self.gaps, shape)):
            share = exists.mean([other for other in range(len(shape) + 1) if other != mode])
            cells = share * (math.prod(shape) // shape[mode])
            observed = cells - missing.bincount(minlength=shape[mode])
            means.append((sums[mode] / observed).where(observed > 0.5, torch.nan))
        return means

    def at(self, positions: Tensor) -> Tensor:
        """The counts at flat positions, hidden or not."""
        stored, index = find(positions, self.positions)
        values = torch.where(stored, as_counts(self.values[index], self.scale), 0.0)
        return self._without_absent(values, positions)
