"""A pass over a dense tensor, in slabs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction, arranged
from gputensor.kernels.blrhs.ratios.definition import to_ratios_
from gputensor.models.blrhs.structure import Graph
from gputensor.models.running.team import ALONE, Team
from gputensor.models.tensors.dense import DenseTensor, Slab, own_slabs, slabs

# Larger slabs gain nothing on a CPU, where they leave the cache.
_CPU_NUMBERS = 2**21
# A slab's products, their derivatives, and the torch definition's logarithm.
_COPIES = 3


class PassResult(NamedTuple):
    """With m the product of the tables, and r = value / m at each cell."""

    derivatives: list[Tensor]  # of Σ r m with r held fixed, by each table
    log_score: Tensor  # Σ value ln m: [batch], or zeros if it was not asked for

    def over(self, team: Team) -> "PassResult":
        """Summed over the processes, in one exchange."""
        if team.size == 1:
            return self
        parts = [*self.derivatives, self.log_score]
        totals = team.total(torch.cat([part.flatten().double() for part in parts]))
        pieces = zip(totals.split([part.numel() for part in parts]), parts, strict=True)
        *derivatives, log_score = (piece.view(part.shape) for piece, part in pieces)
        return PassResult(derivatives, log_score)


class SlabProducts:
    """A graph's product on each of this process's slabs. Those of one shape share a plan."""

    def __init__(
        self, graph: Graph, batch: int, budget: int, device: torch.device, team: Team = ALONE
    ) -> None:
        self.graph, self._plans = graph, dict[tuple[int, ...], Contraction]()
        numbers = max(budget // (8 * _COPIES * batch), 1)
        shape = graph.shape(graph.modes)
        cells = min(numbers, max(_CPU_NUMBERS // batch, 2**16)) if device.type == "cpu" else numbers
        while cells > 1 and self.plan(next(slabs(shape, cells))).numbers > numbers:
            cells //= 2
        self.slabs = own_slabs(shape, team, cells)

    def plan(self, slab: Slab) -> Contraction:
        graph, shape = self.graph, tuple(part.stop - part.start for part in slab)
        if shape not in self._plans:
            sizes = graph.sizes | dict(zip(graph.modes, shape, strict=True))
            self._plans[shape] = Contraction([t.axes for t in graph.tables], graph.modes, sizes)
        return self._plans[shape]

    def cut(self, tables: Sequence[Tensor], slab: Slab) -> list[Tensor]:
        """Views of the parts of the tables that a slab uses."""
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
        self.data = data
        self.products = SlabProducts(graph, batch, budget, data.options.device, data.options.team)
        self._laid_out = None if data.mapped else list(self._lay_out())

    def _lay_out(self) -> Iterator[Tensor]:
        for slab in self.products.slabs:
            order = self.products.graph.modes, self.products.plan(slab).output
            yield arranged(self.data.read(slab), *order).to(self.data.options.dtype).flatten()

    def _on_slab(
        self, slab: Slab, values: Tensor, tables: list[Tensor], missing_ratio: Tensor, score: bool
    ) -> PassResult:
        model, pullback = self.products.plan(slab)(tables)
        ratio, fused = model.contiguous(), self.data.options.fused
        cells = ratio.view(len(ratio), -1)
        log_score = to_ratios_(cells, values, missing_ratio, score=score, fused=fused)
        return PassResult(pullback(ratio), log_score)

    def __call__(self, tables: list[Tensor], missing_ratio: Tensor, score: bool) -> PassResult:
        products = self.products
        pieces = zip(products.slabs, self._laid_out or self._lay_out(), strict=True)
        if len(products.slabs) == 1 == self.data.options.team.size:
            return self._on_slab(*next(pieces), tables, missing_ratio, score)
        result = PassResult(
            [torch.zeros_like(table) for table in tables],
            missing_ratio.new_zeros(len(missing_ratio), dtype=torch.float64),
        )
        for slab, values in pieces:
            own = self._on_slab(slab, values, products.cut(tables, slab), missing_ratio, score)
            result.log_score.add_(own.log_score)
            totals = products.cut(result.derivatives, slab)
            for total, part in zip(totals, own.derivatives, strict=True):
                total += part
        return result
