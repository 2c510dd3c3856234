"""The variational posterior of a batch of runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.blrhs.inference.packing import over_children, unpack
from gputensor.models.blrhs.structure import Graph


class Posterior(NamedTuple):
    """q(Θ) q(λ) for each member of a batch, with its priors, in float64."""

    entries: Tensor  # τ: [batch, entry], the parameters of the tables' Dirichlet laws
    shape: Tensor  # of q(λ): [batch], like all but the last
    rate: Tensor
    dispersion: Tensor  # ω, for the variance (1 + ω) × the mean; 0 for Poisson counts
    strength: Tensor  # a, the shape of λ's prior
    prior_rate: Tensor  # b
    prior: Tensor  # α: [batch, entry]

    def select(self, members: Tensor | slice) -> "Posterior":
        return Posterior(*(field[members] for field in self))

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


def joined(parts: list[Posterior]) -> Posterior:
    return Posterior(*map(torch.cat, zip(*parts, strict=True)))


def per_member(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1)) if like.ndim > 1 else values


def mean_tables(graph: Graph, posterior: Posterior) -> list[Tensor]:
    """E θ"""
    pairs = zip(graph.tables, unpack(graph, posterior.entries), strict=True)
    return [values / over_children(values, table) for table, values in pairs]
