"""All the tables of a batch as one [batch, entry] tensor: small operations cost by their number."""

import torch
from torch import Tensor

from gputensor.models.blrhs.structure import Graph, Table


def over_children(values: Tensor, table: Table) -> Tensor:
    return values.sum(tuple(range(1, 1 + len(table.children))), keepdim=True)


def pack(tables: list[Tensor]) -> Tensor:
    return torch.cat([table.flatten(1) for table in tables], 1)


def unpack(graph: Graph, packed: Tensor) -> list[Tensor]:
    parts = packed.split_with_sizes(graph.table_sizes, 1)
    return [part.view(-1, *shape) for part, shape in zip(parts, graph.table_shapes, strict=True)]


class Columns:
    """A column is one Dirichlet law: a table's entries for one value of its parents."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self.graph = graph
        columns = torch.tensor([graph.size(table.parents) for table in graph.tables], device="cpu")
        sizes = torch.tensor(graph.table_sizes, device="cpu")
        by_table = zip(columns.cumsum(0) - columns, columns, sizes, strict=True)
        self.of_entry = torch.cat(
            [first + torch.arange(size, device="cpu") % own for first, own, size in by_table]
        ).to(device)
        self.table_size = sizes.repeat_interleave(sizes).to(device, torch.float64)  # [entry]
        self.size = (sizes / columns.double()).repeat_interleave(columns).to(device)  # [column]
        self.log_size = self.size.log()

    def sums(self, packed: Tensor) -> Tensor:
        """[batch, column]"""
        pairs = zip(self.graph.tables, unpack(self.graph, packed), strict=True)
        return pack([over_children(values, table) for table, values in pairs])

    def spread(self, by_column: Tensor) -> Tensor:
        """[batch, entry]"""
        return by_column.gather(1, self.of_entry.expand(len(by_column), -1))
