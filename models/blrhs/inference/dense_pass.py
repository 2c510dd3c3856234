"""A pass over a dense tensor, in slabs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction, arranged
from gputensor.kernels.blrhs.ratios.definition import sum_dense_ratios
from gputensor.models.blrhs.inference.passes import PassResult, zeros_like
from gputensor.models.blrhs.inference.sparse_pass import Unobserved
from gputensor.models.blrhs.structure import Graph
from gputensor.models.execution.process_group import ALONE, ProcessGroup
from gputensor.models.tensors.dense import DenseTensor, Slab, own_slabs, slabs

# Larger slabs gain nothing on a CPU, where they leave the cache.
_CPU_NUMBERS = 2**21
# A slab's products, their derivatives, and the torch definition's logarithm.
_COPIES = 3
_LISTED_SHARE = 0.04


class LaidOut(NamedTuple):
    slab: Slab
    values: Tensor  # flat, in the order of the slab's product
    missing: Tensor | None  # likewise: 1 where a value is NaN


class SlabProducts:
    """A graph's product on each of this process's slabs. Those of one shape share a plan."""

    def __init__(
        self,
        graph: Graph,
        batch: int,
        budget: int,
        device: torch.device,
        processes: ProcessGroup = ALONE,
    ) -> None:
        self.graph, self._plans = graph, dict[tuple[int, ...], Contraction]()
        numbers = max(budget // (8 * _COPIES * batch), 1)
        shape = graph.shape(graph.modes)
        cells = min(numbers, max(_CPU_NUMBERS // batch, 2**16)) if device.type == "cpu" else numbers
        while cells > 1 and self.plan(next(slabs(shape, cells))).numbers > numbers:
            cells //= 2
        self.slabs = own_slabs(shape, processes, cells)
        self.whole = tuple(slice(0, length) for length in shape)

    def plan(self, slab: Slab) -> Contraction:
        graph, shape = self.graph, tuple(part.stop - part.start for part in slab)
        if shape not in self._plans:
            sizes = graph.sizes | dict(zip(graph.modes, shape, strict=True))
            self._plans[shape] = Contraction(graph.table_axes, graph.modes, sizes)
        return self._plans[shape]

    def cut(self, tables: Sequence[Tensor], slab: Slab) -> list[Tensor]:
        """Views of the parts of the tables that a slab uses."""
        if slab == self.whole:
            return list(tables)
        parts = dict(zip(self.graph.modes, slab, strict=True))
        return [
            values[(slice(None), *(parts.get(axis, slice(None)) for axis in table.axes))]
            for table, values in zip(self.graph.tables, tables, strict=True)
        ]

    def product(self, tables: Sequence[Tensor], slab: Slab) -> Tensor:
        """[batch, *the slab's shape]"""
        plan = self.plan(slab)
        return arranged(plan(self.cut(tables, slab))[0], plan.output, self.graph.modes)


class DensePass:
    """Data in memory are laid out once, as the products will be. Mapped data are read each time."""

    def __init__(self, data: DenseTensor, graph: Graph, batch: int, budget: int) -> None:
        self.data, options = data, data.options
        self.products = SlabProducts(graph, batch, budget, options.device, options.processes)
        # Few missing cells are quicker as a list, and absent ones as a marginal product.
        self._masked = len(data.gaps) > _LISTED_SHARE * data.totals.cells
        self._listed = None if self._masked else Unobserved(data, graph, batch, budget)
        self._laid_out = None if data.mapped else [*map(self._lay_out, self.products.slabs)]

    def _lay_out(self, slab: Slab) -> LaidOut:
        order = self.products.graph.modes, self.products.plan(slab).output
        values = arranged(self.data.read(slab), *order).to(self.data.options.dtype).flatten()
        return LaidOut(slab, values, values.isnan().to(values.dtype) if self._masked else None)

    def piece(self, index: int) -> LaidOut:
        slab = self.products.slabs[index]
        return self._laid_out[index] if self._laid_out else self._lay_out(slab)

    def sums_over(self, weights: Tensor, slab: Slab, tables: list[Tensor]) -> list[Tensor]:
        """The derivatives of Σ weight · m over a slab, by its parts of the tables."""
        pullback = self.products.plan(slab).pullback(self.products.cut(tables, slab))
        return pullback(weights.expand(len(tables[0]), -1))

    def on_slab(
        self, piece: LaidOut, tables: list[Tensor], sizes: Tensor, score: bool
    ) -> tuple[list[Tensor], Tensor]:
        """The derivatives by its parts of the tables, and the log score."""
        plan, fused = self.products.plan(piece.slab), self.data.options.fused
        left, right, onward = plan.up_to_last(self.products.cut(tables, piece.slab))
        values = piece.values.view(-1, left.shape[1], right.shape[1])
        sums = sum_dense_ratios(values, left, right, sizes, score=score, fused=fused)
        return onward(sums.by_left, sums.by_right), sums.log_score

    def add(self, totals: list[Tensor], slab: Slab, parts: list[Tensor]) -> None:
        for total, part in zip(self.products.cut(totals, slab), parts, strict=True):
            total += part

    def __call__(
        self, tables: list[Tensor], unseen: list[Tensor], sizes: Tensor, score: bool
    ) -> PassResult:
        missing = self._listed(unseen) if self._listed else zeros_like(unseen)
        if self.products.slabs == [self.products.whole] and not self._masked:
            derivatives, log_score = self.on_slab(self.piece(0), tables, sizes, score)
            return PassResult(derivatives, missing, log_score)
        result = PassResult(zeros_like(tables), missing, torch.zeros_like(sizes))
        for piece in map(self.piece, range(len(self.products.slabs))):
            derivatives, log_score = self.on_slab(piece, tables, sizes, score)
            self.add(result.derivatives, piece.slab, derivatives)
            result.log_score.add_(log_score)
            if piece.missing is not None:
                self.add(missing, piece.slab, self.sums_over(piece.missing, piece.slab, unseen))
        return result
