"""The coordinate ascent updates of the Bayesian allocation model, and its ELBO."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.blrhs.inference.dense_pass import DensePass, PassResult
from gputensor.models.blrhs.inference.packing import Packing, over_children
from gputensor.models.blrhs.inference.sparse_pass import SparsePass
from gputensor.models.blrhs.structure import Graph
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


def mean_tables(graph: Graph, posterior: Posterior) -> list[Tensor]:
    """E θ"""
    pairs = zip(graph.tables, posterior.tables, strict=True)
    return [values / over_children(values, table) for table, values in pairs]


class _Latest(NamedTuple):
    """What an epoch knows of the posterior that it returns, and the next one needs."""

    posterior: Posterior
    entries: Tensor
    column_sums: Tensor
    log_rate: Tensor  # ln(b + 1)
    prior_terms: Tensor  # of the ELBO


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
        self.log_size = sum(math.log(graph.size(table.children)) for table in graph.tables)
        self._packing = Packing(graph, data.options.device)
        self._latest: _Latest | None = None

    def prior_rate(self, strength: Tensor) -> Tensor:
        """b, which centres λ on what the total would be if no cell were missing."""
        return strength * self.totals.observed_share / self.totals.total

    def _prepare(self, posterior: Posterior) -> _Latest:
        if self._latest is not None and self._latest.posterior is posterior:
            return self._latest
        (tables, a, _, b), packing = posterior, self._packing
        columns, entries = (packing.counts * (a[:, None, None] / packing.counts).lgamma()).sum(1).T
        prior_terms = a * b.log() - a.lgamma() + columns - entries - self.totals.log_factorials
        return _Latest(
            posterior, packing.pack(tables), packing.column_sums(tables), b.log1p(), prior_terms
        )

    def epoch(self, old: Posterior, *, score: bool) -> tuple[Posterior, Tensor | None]:
        """Update q(S), and then q(Θ) and q(λ). If `score`, also give the ELBO [batch] after that.

        With θ̃ = exp E ln θ and m their product, a table's expected counts are θ̃ times the
        derivative of Σ r m, where r is value / m at an observed cell and λ̃ at a missing one.
        """
        packing, (_, entries, sums, log_rate, prior_terms) = self._packing, self._prepare(old)
        by_column = sums.digamma().sub_(packing.log_column_size)
        logs = entries.digamma().sub_(by_column.gather(1, packing.column.expand_as(entries)))
        geometric = logs.clamp_(min=self.floor).exp()
        log_ratio = old.shape.digamma() - log_rate - self.log_size
        result = self.run_pass(
            packing.unpack(geometric.to(self.dtype)), log_ratio.exp().to(self.dtype), score
        ).over(self.team)
        counts = geometric.mul_(packing.pack(result.derivatives))
        total = counts[:, : packing.sizes[0]].sum(1)
        entries = counts.addcdiv(old.strength[:, None], packing.table_size)
        new = old._replace(tables=packing.unpack(entries), shape=old.strength + total)
        sums = packing.column_sums(new.tables)
        self._latest = _Latest(new, entries, sums, log_rate, prior_terms)
        if not score:
            return new, None
        # The entropy of q(S). Missing cells are Poisson, and their ln S! cancels the model's.
        entropy = result.log_score + (total - self.totals.total) * (1 - log_ratio)
        by_entry = entries.lgamma().addcmul_(counts, logs, value=-1).sum(1)
        normalisers = new.shape.lgamma() - new.shape * log_rate - sums.lgamma().sum(1)
        return new, self.team.agreed(entropy + by_entry + normalisers + prior_terms)
