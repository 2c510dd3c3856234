"""The data as the sampler sees them: positive cells, missing cells and missing steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import as_array, listed, position
from gputensor.models.inputs.entries import Entries
from gputensor.models.inputs.observations import nearest_observed, sparse_tensor
from gputensor.models.tensors.positions import coordinates

_BYTES_PER_GAP = 64


@dataclass(frozen=True)
class Data:
    shape: tuple[int, int]
    cells: Cells  # the observed cells that may be positive; the other observed ones are zero
    values: Tensor  # [1, cell], or [chain, cell] if chains have their own
    missing: Cells  # the missing cells of steps that are partly observed
    observed_steps: Tensor  # [time] bool: whether any cell is observed
    sparse: bool = False  # whether the caller's matrix was
    modes: tuple[int, ...] = ()  # of a tensor, whose combinations are the series

    @cached_property
    def gaps(self) -> Cells:
        """All missing cells, those of missing steps too."""
        series, steps = self.shape
        (absent,) = (~self.observed_steps).nonzero(as_tuple=True)
        needs = {"the missing steps: leave some out": series * len(absent) * _BYTES_PER_GAP}
        require_memory("imputing", needs, absent.device)
        rows = torch.arange(series if len(absent) else 0, device=absent.device)
        whole = rows[:, None] * steps + absent
        partly = self.missing.feature * steps + self.missing.step
        flat = torch.cat([whole.flatten(), partly]).sort().values
        return Cells(flat // steps, flat % steps)

    @cached_property
    def neighbours(self) -> Tensor:
        return nearest_observed(self.observed_steps)

    def filled(self, gap_values: Tensor) -> Tensor:
        """y, with these values in the gaps: sparse COO if the caller's was sparse."""
        positions = torch.cat([torch.stack(self.cells), torch.stack(self.gaps)], 1)
        values = torch.cat([self.values[0].to(gap_values.dtype), gap_values])
        modes = self.modes or self.shape[:1]
        positions = torch.stack([*coordinates(positions[0], modes), positions[1]])
        shape = *modes, self.shape[1]
        matrix = sparse_tensor(positions, values, shape)
        return matrix.coalesce() if self.sparse else matrix.to_dense()

    def dense_at(self, series: Tensor, steps: Tensor) -> Tensor:
        """Those rows and columns of y, each list ascending."""
        found = self.values.new_zeros(len(series), len(steps))
        for cells, values in ((self.cells, self.values[0]), (self.missing, torch.nan)):
            inside = torch.isin(cells.feature, series) & torch.isin(cells.step, steps)
            rows = torch.searchsorted(series, cells.feature[inside])
            columns = torch.searchsorted(steps, cells.step[inside])
            found[rows, columns] = values[inside] if isinstance(values, Tensor) else values
        return found.masked_fill(~self.observed_steps[steps], torch.nan)

    def continued(self, later: Entries) -> "Data":
        series, steps = self.shape
        added = torch.stack([later.positions[0], later.positions[1] + steps])
        positions = torch.cat([torch.stack(self.cells), torch.stack(self.missing), added], 1)
        unknown = self.values.new_full(self.missing.step.shape, torch.nan)
        values = torch.cat([self.values[0], unknown, later.values])
        shape = series, steps + later.shape[1]
        order = (positions[0] * shape[1] + positions[1]).argsort()
        whole = later._replace(
            shape=shape, positions=positions[:, order], values=values[order], sparse=self.sparse
        )
        return arrange(whole, (~self.observed_steps).nonzero()[:, 0])

    def tensors(self) -> dict[str, Tensor]:
        return {
            "layout": torch.tensor([self.shape[0], self.sparse, *self.modes]),
            "cells": torch.stack(self.cells),
            "values": self.values[0],
            "missing": torch.stack(self.missing),
            "observed_steps": self.observed_steps,
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Data":
        (series, sparse, *modes), observed = tensors["layout"].tolist(), tensors["observed_steps"]
        cells, missing = Cells(*tensors["cells"]), Cells(*tensors["missing"])
        shape = series, len(observed)
        if modes and math.prod(modes) != series:
            raise InputError("the modes do not make up the series")
        for index, size in zip((*cells, *missing), shape * 2, strict=True):
            if ((index < 0) | (index >= size)).any():
                raise InputError("a cell lies outside the matrix")
        values = tensors["values"][None]
        return cls(shape, cells, values, missing, observed, bool(sparse), tuple(modes))


def arrange(entries: Entries, missing_steps: Any) -> Data:
    (series, steps), (feature, step) = entries.shape, entries.positions
    is_missing = entries.values.isnan()
    observed_steps = torch.bincount(step[is_missing], minlength=steps) < series
    if hasattr(missing_steps, "ndim"):
        missing_steps = as_array(missing_steps).tolist()
    hidden = [position("each of missing_steps", given, steps) for given in listed(missing_steps)]
    observed_steps[hidden] = False
    if not observed_steps.any():
        raise InputError("y has no observed value: every cell is missing")
    seen, partly = ~is_missing & observed_steps[step], is_missing & observed_steps[step]
    cells, missing = Cells(feature[seen], step[seen]), Cells(feature[partly], step[partly])
    shape, values = entries.shape, entries.values[None, seen]
    return Data(shape, cells, values, missing, observed_steps, entries.sparse, entries.modes)
