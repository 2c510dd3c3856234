"""The coordinate ascent updates of the Bayesian allocation model, and its ELBO."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.blrhs.dense_pass import DensePass, PassResult
from gputensor.models.blrhs.sparse_pass import SparsePass
from gputensor.models.blrhs.structure import Graph, Table
from gputensor.models.tensors.dense import DenseTensor
from gputensor.models.tensors.reading import CountTensor

# The least that a product of one entry of each table may be.
_LEAST_PRODUCT = {torch.float32: 1e-30, torch.float64: 1e-250}


class Posterior(NamedTuple):
    """q(Θ) q(λ) for each member of a batch, in float64."""

    tables: list[Tensor]  # τ: [batch, *children, *parents], the parameters of Dirichlet laws
    strength: Tensor  # a: [batch], like the two below
    shape: Tensor  # ℓ
    prior_rate: Tensor  # b; the rate of q(λ) is b + 1

    def select(self, members: Tensor | slice) -> "Posterior":
        return Posterior([table[members] for table in self.tables], *(x[members] for x in self[1:]))

    @property
    def total(self) -> Tensor:
        """E λ"""
        return self.shape / (self.prior_rate + 1)


def joined(parts: list[Posterior]) -> Posterior:
    tables = [torch.cat(same) for same in zip(*(part.tables for part in parts), strict=True)]
    return Posterior(tables, *map(torch.cat, list(zip(*parts, strict=True))[1:]))


def per_member(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _over_children(values: Tensor, table: Table) -> Tensor:
    return values.sum(tuple(range(1, 1 + len(table.children))), keepdim=True)


def mean_tables(graph: Graph, posterior: Posterior) -> list[Tensor]:
    """E θ"""
    pairs = zip(graph.tables, posterior.tables, strict=True)
    return [values / _over_children(values, table) for table, values in pairs]


class Engine:
    def __init__(self, data: CountTensor, graph: Graph, batch: int, budget: int) -> None:
        self.graph, self.dtype, self.totals = graph, data.options.dtype, data.totals
        self.team = data.options.team
        self.run_pass: Callable[[list[Tensor], Tensor, bool], PassResult] = (
            DensePass(data, graph, batch, budget)
            if isinstance(data, DenseTensor)
            else SparsePass(data, graph, batch, budget)
        )
        self.floor = math.log(_LEAST_PRODUCT[self.dtype]) / len(graph.tables)
        # A table is multiplied by the number of its children's values, which centres it on one.
        self.log_sizes = [math.log(graph.size(table.children)) for table in graph.tables]
        sizes = [[graph.size(table.parents), graph.size(table.axes)] for table in graph.tables]
        self.sizes = torch.tensor(sizes, dtype=torch.float64, device=data.options.device)

    def prior_rate(self, strength: Tensor) -> Tensor:
        """b, which centres λ on what the total would be if no cell were missing."""
        return strength * self.totals.observed_share / self.totals.total

    def epoch(self, old: Posterior, *, score: bool) -> tuple[Posterior, Tensor | None]:
        """Update q(S), and then q(Θ) and q(λ). If `score`, also give the ELBO [batch] after that.

        With θ̃ = exp E ln θ and m their product, a table's expected counts are θ̃ times the
        derivative of Σ r m, where r is value / m at an observed cell and λ̃ at a missing one.
        """
        logs = [
            (values.digamma() - (_over_children(values, table).digamma() - size)).clamp_(
                min=self.floor
            )
            for table, values, size in zip(
                self.graph.tables, old.tables, self.log_sizes, strict=True
            )
        ]
        geometric = [values.exp() for values in logs]
        log_ratio = old.shape.digamma() - old.prior_rate.log1p() - sum(self.log_sizes)
        result = self.run_pass(
            [values.to(self.dtype) for values in geometric], log_ratio.exp().to(self.dtype), score
        )
        result = result.over(self.team)
        counts = [one.mul_(other) for one, other in zip(geometric, result.derivatives, strict=True)]
        priors = [old.strength / values[0].numel() for values in counts]
        total = counts[0].flatten(1).sum(1)
        new = old._replace(
            tables=[c + per_member(prior, c) for c, prior in zip(counts, priors, strict=True)],
            shape=old.strength + total,
        )
        if not score:
            return new, None
        # The entropy of q(S). Missing cells are Poisson, and their ln S! cancels the model's.
        entropy = result.log_score + (total - self.totals.total) * (1 - log_ratio)
        entropy -= sum((c * log).flatten(1).sum(1) for c, log in zip(counts, logs, strict=True))
        elbo = entropy + self._log_normalisers(new) - self.totals.log_factorials
        return new, self.team._agreed(elbo)

    def _log_normalisers(self, posterior: Posterior) -> Tensor:
        """The log ratios of the posterior's normalising constants to the prior's."""
        _, a, shape, b = posterior
        result = a * b.log() - a.lgamma() + shape.lgamma() - shape * b.log1p()
        columns, entries = (self.sizes * (a[:, None, None] / self.sizes).lgamma()).sum(1).T
        pairs = zip(self.graph.tables, posterior.tables, strict=True)
        sums = [_over_children(values, table).flatten(1) for table, values in pairs]
        taus = torch.cat([values.flatten(1) for values in posterior.tables], 1)
        return (
            result + taus.lgamma().sum(1) - entries - torch.cat(sums, 1).lgamma().sum(1) + columns
        )
