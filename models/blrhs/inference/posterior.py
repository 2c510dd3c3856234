"""The variational posterior of a batch of runs.

Its tables are packed into one [batch, entry] tensor, since small operations cost by their number.
"""

from typing import NamedTuple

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
    """A column is one Dirichlet distribution: a table's entries for one value of its parents."""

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


class Posterior(NamedTuple):
    """q(Θ) q(λ) for each member of a batch, with its priors, in float64."""

    entries: Tensor  # τ: [batch, entry], the parameters of the tables' Dirichlet distributions
    shape: Tensor  # of q(λ): [batch], like all but the last
    rate: Tensor
    dispersion: Tensor  # ω, for the variance (1 + ω) × the mean; 0 for Poisson counts
    strength: Tensor  # a, the shape of λ's prior
    prior_rate: Tensor  # b
    prior: Tensor  # α: [batch, entry]

    def select(self, members: Tensor | slice) -> "Posterior":
        return Posterior(*(field[members] for field in self))

    def joined(self, *others: "Posterior") -> "Posterior":
        return Posterior(*map(torch.cat, zip(self, *others, strict=True)))

    def where(self, mine: Tensor, other: "Posterior") -> "Posterior":
        pairs = zip(self, other, strict=True)
        return Posterior(*(a if a is b else a.where(per_member(mine, a), b) for a, b in pairs))

    @property
    def total(self) -> Tensor:
        """E λ"""
        return self.shape / self.rate

    @property
    def exposure(self) -> Tensor:
        """The expected number of bursts in a count whose mean is one."""
        dispersion = self.dispersion.clamp(min=1e-300)
        return dispersion.log1p() / dispersion


def per_member(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1)) if like.ndim > 1 else values


def mean_tables(graph: Graph, posterior: Posterior) -> list[Tensor]:
    """E θ"""
    pairs = zip(graph.tables, unpack(graph, posterior.entries), strict=True)
    return [values / over_children(values, table) for table, values in pairs]
