"""A sparse tensor: the places and values of its cells that are not zero."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.tensors.folding import Folding
from gputensor.models.tensors.places import find, is_marked
from gputensor.models.tensors.values import Totals, sums_of


@dataclass(frozen=True, eq=False)
class SparseTensor:
    """Counts in the folded shape. It has the members of `DenseTensor` that do not read slabs."""

    y: Tensor  # as given, as coalesced COO in float64
    folding: Folding | None
    absent: Tensor | None
    scale: float | None
    options: RunOptions
    places: Tensor  # sorted and flat; none is absent
    values: Tensor  # NaN is missing

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.y.shape[:-1], *self.folding.shape) if self.folding else tuple(self.y.shape)

    @cached_property
    def totals(self) -> Totals:
        (total, logs, missing), cells = sums_of(self.values).tolist(), math.prod(self.shape)
        if self.absent is not None:
            missing += int(self.absent.sum()) * (cells // self.absent.numel())
        return Totals(total, logs, cells - int(missing), cells)

    @property
    def gaps(self) -> Tensor:
        return self.places[self.values.isnan()]

    @cached_property
    def marginals(self) -> list[Tensor]:
        shape, known, missing = self.shape, self.values.nan_to_num(), self.values.isnan().double()
        exists = known.new_ones(()) if self.absent is None else (~self.absent).double()
        exists = exists.reshape(*[1] * (len(shape) - exists.ndim), *exists.shape, 1)
        means = []
        for mode, size in enumerate(shape):
            index = self.places // math.prod(shape[mode + 1 :]) % size
            share = exists.mean([other for other in range(len(shape) + 1) if other != mode])
            observed = share * (math.prod(shape) // size) - index.bincount(missing, size)
            means.append((index.bincount(known, size) / observed).where(observed > 0.5, torch.nan))
        return means

    def at(self, places: Tensor) -> Tensor:
        stored, index = find(places, self.places)
        values = torch.where(stored, self.values[index], 0.0)
        if self.absent is None:
            return values
        return values.masked_fill(is_marked(places, self.absent), torch.nan)

    def hiding(self, places: Tensor) -> "SparseTensor":
        kept = ~find(self.places, places)[0]
        merged, order = torch.cat([self.places[kept], places]).sort()
        values = torch.cat([self.values[kept], self.values.new_full(places.shape, torch.nan)])
        return replace(self, places=merged, values=values[order])
