"""The product of the tables at a list of cells, and a pass over a sparse tensor.

The tables are put in two groups. Each group's product is taken once for each distinct combination
of its modes in the list, which leaves a short dot product for each cell.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction, Pullback, arranged
from gputensor.kernels.blrhs.cp_counts.definition import add_cp_counts
from gputensor.kernels.blrhs.ratios.definition import sum_ratios
from gputensor.kernels.cells.definition import Cells, cell_rates
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.blrhs.inference.passes import PassResult, zeros_like
from gputensor.models.blrhs.structure import Graph
from gputensor.models.tensors.positions import coordinates, flat_positions
from gputensor.models.tensors.readers import CountTensor
from gputensor.models.tensors.sparse import SparseTensor

# The axis of a group's distinct combinations. No variable can have this name.
_ROW = "|"
# A number in a group's product costs about this many in the fused dot products.
_GROUP_COST = 4
_COPIES = 4

# The tables of the two groups, by index.
Split = tuple[list[int], list[int]]


def _axes(graph: Graph, group: Sequence[int], among: Sequence[str]) -> tuple[str, ...]:
    return tuple(axis for axis in among if any(axis in graph.tables[t].axes for t in group))


def _split_tables(graph: Graph, cells: int) -> Split:
    """The two groups that cost least. The first has the first mode, and so comes nearly sorted."""
    latent, every = tuple(graph.latent), range(len(graph.tables))

    def cost(groups: Split) -> int:
        shared = graph.size(_axes(graph, groups[0], _axes(graph, groups[1], latent)))
        return cells * shared + _GROUP_COST * sum(
            min(cells, graph.size(_axes(graph, group, graph.modes)))
            * sum(graph.size(_axes(graph, part, latent)) for part in (group, *zip(group)))
            for group in groups
        )

    first = next(index for index in every if graph.modes[0] in graph.tables[index].axes)
    choices = itertools.product((True, False), repeat=len(every))
    splits = (
        ([t for t in every if left[t]], [t for t in every if not left[t]])
        for left in itertools.islice(choices, 2**12)
        if left[first]
    )
    return min(splits, key=cost)


class _Group:
    """Some tables' product, as [batch, distinct combination, shared latent configuration]."""

    def __init__(
        self, graph: Graph, group: list[int], shared: tuple[str, ...], keys: Tensor
    ) -> None:
        """keys: the distinct combinations, as flat positions among the group's modes."""
        self.group, self.rows, self.output = group, len(keys), (_ROW, *shared)
        self.shared_shape = graph.shape(shared)
        modes = _axes(graph, group, graph.modes)
        where = dict(zip(modes, coordinates(keys, graph.shape(modes)), strict=True))
        self.lookups = []
        inputs: list[tuple[str, ...]] = [] if modes else [(_ROW,)]
        for table in (graph.tables[index] for index in group):
            seen = tuple(axis for axis in table.axes if axis in where)
            hidden = tuple(axis for axis in table.axes if axis not in where)
            indices = [where[axis] for axis in seen]
            index = flat_positions(indices, graph.shape(seen)) if seen else None
            self.lookups.append((table.axes, seen + hidden, len(seen), index))
            inputs.append((_ROW, *hidden) if seen else hidden)
        sizes = graph.sizes | {_ROW: self.rows}
        self.plan = Contraction(inputs, self.output, sizes)
        self.numbers = self.plan.numbers + sum(math.prod(sizes[a] for a in one) for one in inputs)
        # With no mode, a one stands for the only row.
        self.extra = len(inputs) - len(group)

    def __call__(self, tables: Sequence[Tensor]) -> tuple[Tensor, Pullback]:
        views = [
            arranged(tables[index], axes, order)
            for index, (axes, order, _, _) in zip(self.group, self.lookups, strict=True)
        ]
        operands = [tables[0].new_ones(len(tables[0]), 1)] * self.extra + [
            view if index is None else view.flatten(1, seen).index_select(1, index)
            for view, (_, _, seen, index) in zip(views, self.lookups, strict=True)
        ]
        product, backward = self.plan(operands)

        def pullback(derivative: Tensor) -> list[Tensor]:
            whole = derivative.view(-1, self.rows, *self.shared_shape)
            parts = backward(arranged(whole, self.output, self.plan.output))[self.extra :]
            derivatives = []
            for part, view, lookup in zip(parts, views, self.lookups, strict=True):
                axes, order, seen, index = lookup
                if index is not None:
                    zeros = view.new_zeros(view.shape).flatten(1, seen)
                    part = repeatable.index_add_(zeros, 1, index, part).view(view.shape)
                derivatives.append(arranged(part, order, axes))
            return derivatives

        product = arranged(product, self.plan.output, self.output)
        return product.reshape(len(product), self.rows, -1).contiguous(), pullback


def _distinct(flat: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The distinct values below `size`, and each one's position among them."""
    if size > 4 * len(flat):
        return flat.unique(return_inverse=True)
    present = flat.new_zeros(size, dtype=torch.bool).index_fill_(0, flat, True)
    return present.nonzero()[:, 0], (present.cumsum(0) - 1)[flat]


class _Block:
    """Some cells, in the order of the first group's rows."""

    def __init__(self, graph: Graph, positions: Tensor, groups: Split, fused: bool) -> None:
        self.count, self.fused = len(positions), fused
        indices = coordinates(positions, graph.shape(graph.modes))
        where = dict(zip(graph.modes, indices, strict=True))
        shared = _axes(graph, groups[0], _axes(graph, groups[1], tuple(graph.latent)))
        self.groups, rows = [], []
        for group in groups:
            modes = _axes(graph, group, graph.modes)
            own = [where[mode] for mode in modes]
            flat = flat_positions(own, graph.shape(modes)) if modes else positions * 0
            keys, row = _distinct(flat, graph.size(modes))
            self.groups.append(_Group(graph, group, shared, keys))
            rows.append(row.int())  # half the memory
        in_order = bool((rows[0].diff() >= 0).all())
        self.order = slice(None) if in_order else rows[0].argsort(stable=True).int()
        self._rows = [row[self.order] for row in rows]
        self.numbers = sum(group.numbers for group in self.groups)

    @property
    def cells(self) -> Cells:
        return Cells(*(row.long() for row in self._rows))

    def add_ratios(
        self, totals: list[Tensor], values: Tensor, tables: list[Tensor], sizes: Tensor, score: bool
    ) -> Tensor:
        """Add the derivatives by the tables to `totals`, and return the log score."""
        (left, from_left), (right, from_right) = (group(tables) for group in self.groups)
        values = values.to(left.dtype)
        sums = sum_ratios(self.cells, values, left, right, sizes, score=score, fused=self.fused)
        parts = from_left(sums.by_left) + from_right(sums.by_right)
        for index, part in zip(self.groups[0].group + self.groups[1].group, parts, strict=True):
            totals[index] += part
        return sums.log_score


def _cells_at_once(budget: int) -> int:
    return max(budget // 256, 1)


def _blocks(
    graph: Graph, positions: Tensor, batch: int, budget: int, fused: bool
) -> Iterator[tuple[slice, _Block]]:
    numbers = budget // (8 * _COPIES * batch)
    size, start = min(_cells_at_once(budget), max(len(positions), 1)), 0
    groups = _split_tables(graph, size)
    while start < len(positions):
        some = slice(start, start + size)
        block = _Block(graph, positions[some].contiguous(), groups, fused)
        if block.numbers > numbers and size > 1:
            size = max(min(size // 2, size * numbers // block.numbers), 1)
            continue
        yield some, block
        start += size


class CellProducts:
    """positions: flat, in row-major order. They are taken in blocks under the budget."""

    def __init__(
        self, graph: Graph, positions: Tensor, batch: int, budget: int, fused: bool
    ) -> None:
        self.count = len(positions)
        self.blocks = list(_blocks(graph, positions, batch, budget, fused))

    def __call__(self, tables: Sequence[Tensor]) -> Tensor:
        """[batch, cell]"""
        products = tables[0].new_empty(len(tables[0]), self.count)
        for some, block in self.blocks:
            left, right = (group(tables)[0] for group in block.groups)
            own = products[:, some]
            own[:, block.order] = cell_rates(block.cells, left, right, fused=block.fused)
        return products


class Unobserved:
    """The derivatives of Σ m over this process's share of the missing and absent cells."""

    def __init__(self, data: CountTensor, graph: Graph, batch: int, budget: int) -> None:
        processes, gaps = data.options.processes, data.gaps
        own = gaps[processes.share(len(gaps))]
        self.blocks = [block for _, block in _blocks(graph, own, batch, budget, data.options.fused)]
        # Absent cells repeat over the leading modes, so their sum needs only a marginal product.
        self.absent = None
        if data.absent is not None and processes.rank == 0:
            modes = graph.modes[-data.absent.ndim :]
            self.marginal = Contraction(graph.table_axes, modes, graph.sizes)
            self.absent = arranged(data.absent, modes, self.marginal.output).to(data.options.dtype)

    def __call__(self, tables: list[Tensor]) -> list[Tensor]:
        totals = zeros_like(tables)
        for block in self.blocks:
            values = tables[0].new_full((block.count,), torch.nan)
            sizes = values.new_zeros(len(tables[0]), dtype=torch.float64)
            block.add_ratios(totals, values, tables, sizes, False)
        if self.absent is not None:
            weights = self.absent.expand(len(tables[0]), *self.absent.shape)
            for total, part in zip(totals, self.marginal.pullback(tables)(weights), strict=True):
                total += part
        return totals


class SparsePass:
    """The cells are dealt out to `parts` in turn, so that each part is like the whole.

    Blocks take memory and time to prepare, so a large CP tensor is read as it is stored.
    """

    def __init__(
        self, data: SparseTensor, graph: Graph, batch: int, budget: int, parts: int = 1
    ) -> None:
        own, self.data = data.options.processes.share(len(data.positions)), data
        self.unobserved = Unobserved(data, graph, batch, budget)
        self.parts = [slice(own.start + part, own.stop, parts) for part in range(parts)]
        self._own, self._at_once = own, _cells_at_once(budget)
        self._blocks: list[list[tuple[_Block, Tensor]]] | None = None
        if not isinstance(graph.rank, int) or (parts == 1 and len(data.positions) <= self._at_once):
            fused = data.options.fused
            self._blocks = [
                [
                    (block, _narrowed(data.seen_counts(dealt, some)[block.order]))
                    for some, block in _blocks(graph, data.positions[dealt], batch, budget, fused)
                ]
                for dealt in self.parts
            ]

    def _of_cp(
        self, parts: slice, tables: list[Tensor], sizes: Tensor, score: bool
    ) -> tuple[list[Tensor], Tensor]:
        data, (weights, *factors) = self.data, tables
        stacked = torch.cat([factors[0] * weights[:, None], *factors[1:]], 1)
        counts, log_score = torch.zeros_like(stacked), torch.zeros_like(sizes)
        # All the parts together are read in order, which is several times as fast.
        for dealt in [self._own] if parts == slice(None) else self.parts[parts]:
            for start in range(0, len(data.positions[dealt]), self._at_once):
                some = slice(start, start + self._at_once)
                indices = torch.stack(coordinates(data.positions[dealt][some], data.shape))
                for mode in range(1, len(indices)):
                    indices[mode] += sum(data.shape[:mode])
                values = data.seen_counts(dealt, some).to(stacked.dtype)
                log_score += add_cp_counts(
                    indices, values, stacked, sizes, counts, score=score, fused=data.options.fused
                )
        by_mode = counts.split(list(data.shape), 1)
        pairs = zip((by_mode[0].sum(1), *by_mode), tables, strict=True)
        return [count / table for count, table in pairs], log_score

    def on_parts(
        self, parts: slice, tables: list[Tensor], unseen: list[Tensor], sizes: Tensor, score: bool
    ) -> PassResult:
        if self._blocks is None:
            derivatives, log_score = self._of_cp(parts, tables, sizes, score)
            return PassResult(derivatives, self.unobserved(unseen), log_score)
        totals, missing = zeros_like(tables), self.unobserved(unseen)
        log_score = torch.zeros_like(sizes)
        for block, values in itertools.chain(*self._blocks[parts]):
            log_score += block.add_ratios(totals, values, tables, sizes, score)
        return PassResult(totals, missing, log_score)

    def __call__(
        self, tables: list[Tensor], unseen: list[Tensor], sizes: Tensor, score: bool
    ) -> PassResult:
        return self.on_parts(slice(None), tables, unseen, sizes, score)


def _narrowed(values: Tensor) -> Tensor:
    """In float32, if that loses nothing."""
    return narrow if ((narrow := values.float()) == values).all() else values
