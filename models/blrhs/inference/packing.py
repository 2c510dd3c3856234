"""All the tables of a batch as one [batch, entry] tensor: small operations cost by their number."""

import math

import torch
from torch import Tensor

from gputensor.models.blrhs.structure import Graph, Table


def over_children(values: Tensor, table: Table) -> Tensor:
    return values.sum(tuple(range(1, 1 + len(table.children))), keepdim=True)


class Packing:
    def __init__(self, graph: Graph, device: torch.device) -> None:
        self.graph, self.shapes = graph, [graph.shape(table.axes) for table in graph.tables]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        columns = torch.tensor([graph.size(table.parents) for table in graph.tables], device="cpu")
        sizes = torch.tensor(self.sizes, device="cpu")
        self.counts = torch.stack([columns, sizes], 1).to(device, torch.float64)
        firsts = columns.cumsum(0) - columns
        by_table = zip(firsts, columns, sizes, strict=True)
        # For each entry: its column among those of all the tables, and the size of its table.
        self.column = torch.cat(
            [first + torch.arange(size, device="cpu") % own for first, own, size in by_table]
        ).to(device)
        self.table_size = sizes.repeat_interleave(sizes).to(device, torch.float64)
        self.log_column_size = (
            (sizes / columns.double()).log().repeat_interleave(columns).to(device)
        )

    def pack(self, tables: list[Tensor]) -> Tensor:
        return torch.cat([table.flatten(1) for table in tables], 1)

    def unpack(self, packed: Tensor) -> list[Tensor]:
        parts = zip(packed.split_with_sizes(self.sizes, 1), self.shapes, strict=True)
        return [part.view(-1, *shape) for part, shape in parts]

    def column_sums(self, tables: list[Tensor]) -> Tensor:
        pairs = zip(self.graph.tables, tables, strict=True)
        return self.pack([over_children(values, table) for table, values in pairs])
