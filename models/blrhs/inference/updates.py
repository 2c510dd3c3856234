"""The coordinate ascent updates of the Bayesian allocation model, and its ELBO.

A negative binomial count is a Poisson number of bursts, each of a logarithmic size. The bursts are
what is allocated, so all but their number is as it is for Poisson counts.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction
from gputensor.kernels.blrhs.dirichlet.definition import Dirichlets, geometric_means
from gputensor.models.blrhs.inference.dense_pass import DensePass
from gputensor.models.blrhs.inference.posterior import Columns, Posterior, pack, unpack
from gputensor.models.blrhs.inference.sparse_pass import SparsePass
from gputensor.models.blrhs.structure import Graph
from gputensor.models.tensors.dense import DenseTensor
from gputensor.models.tensors.readers import CountTensor

# The least that a product of one entry of each table may be.
_LEAST_PRODUCT = {torch.float32: 1e-30, torch.float64: 1e-250}
LEAST_DISPERSION = 1e-3
# The weights that a column's smooth prior may have, as powers of two times the column's count.
PRIOR_POWERS = tuple(1.5 * step - 16 for step in range(13))


class Form(NamedTuple):
    """The variants of the model. The paper's has none."""

    dispersed: bool
    leaves_out: bool  # whether missing cells are out of the likelihood, or latent counts in it
    smooth: bool


class Expectations(NamedTuple):
    """Each table is multiplied by the number of its children's values, which centres it on one."""

    sums: Tensor  # of τ: [batch, column]
    geometric: Tensor  # exp E ln θ: [batch, entry], like the means
    means: Tensor
    divergence: Tensor | None  # the entries' part of KL(q ‖ prior), if it was asked for: [batch]
    log_rate: Tensor  # of a cell whose product is one: [batch]
    sizes: Tensor  # of such a cell's negative binomial distribution; 0 for Poisson


class Tally(NamedTuple):
    """The bursts under the best q(S) for a posterior."""

    counts: Tensor  # of the observed cells: [batch, entry]
    missing: Tensor | None  # expected in the missing cells
    expected: Tensor  # in all the observed cells: [batch]
    elbo: Tensor | None


class Engine:
    """parts: into how many a sparse tensor is dealt, for stochastic steps."""

    def __init__(
        self, data: CountTensor, graph: Graph, form: Form, batch: int, budget: int, parts: int = 1
    ) -> None:
        self.graph, self.form, self.totals = graph, form, data.totals
        self.dtype, self.fused = data.options.dtype, data.options.fused
        self.processes = data.options.processes
        self.run_pass = (
            DensePass(data, graph, batch, budget)
            if isinstance(data, DenseTensor)
            else SparsePass(data, graph, batch, budget, parts)
        )
        self.columns = Columns(graph, data.options.device)
        self.has_gaps = self.totals.observed < self.totals.cells
        self.floor = math.log(_LEAST_PRODUCT[self.dtype]) / len(graph.tables)
        self.log_size = sum(math.log(graph.size(table.children)) for table in graph.tables)
        self._prior_terms: tuple[Tensor, Tensor] | None = None

    def tables(self, packed: Tensor) -> list[Tensor]:
        return unpack(self.graph, packed.to(self.dtype))

    def total_of(self, counts: Tensor) -> Tensor:
        """Every table holds each count once."""
        return counts[:, : self.graph.table_sizes[0]].sum(1)

    def expectations(self, now: Posterior, *, score: bool = False) -> Expectations:
        columns, sums = self.columns, self.columns.sums(now.entries)
        digammas = sums.digamma()
        tables = Dirichlets(now.entries, now.prior, columns.of_entry, digammas, columns.log_size)
        geometric, divergence = geometric_means(tables, self.floor, score=score, fused=self.fused)
        means = geometric
        if self.has_gaps and self.form.leaves_out:
            means = now.entries * columns.spread(columns.size / sums)
        log_rate = now.shape.digamma() - now.rate.log() - self.log_size
        sizes = log_rate.exp() / now.dispersion if self.form.dispersed else now.dispersion
        return Expectations(sums, geometric, means, divergence, log_rate, sizes)

    def tally(self, old: Posterior, *, score: bool) -> Tally:
        """One pass over the data."""
        now = self.expectations(old, score=score)
        unseen = self.tables(now.means) if self.has_gaps else []
        own = self.run_pass(self.tables(now.geometric), unseen, now.sizes, score)
        result = own.over(self.processes)
        missing, expected = None, old.total * old.exposure
        if self.has_gaps:
            leaves_out = self.form.leaves_out
            each = old.total / math.exp(self.log_size) if leaves_out else now.log_rate.exp()
            missing = now.means * pack(result.missing) * (each * old.exposure)[:, None]
            expected -= self.total_of(missing)
        elbo = None
        if score:
            each = -old.dispersion.reciprocal().log1p() if self.form.dispersed else now.log_rate
            fit = result.log_score + self.totals.total * each - self.totals.log_factorials
            elbo = self.processes.agreed(fit - expected - self._divergence(old, now))
        return Tally(now.geometric * pack(result.derivatives), missing, expected, elbo)

    def updated(self, old: Posterior, tally: Tally) -> Posterior:
        seen, missing = self.total_of(tally.counts), tally.missing
        entries, shape = old.prior + tally.counts, old.strength + seen
        rate = old.prior_rate + old.exposure
        if missing is not None and self.form.leaves_out:
            entries = self._without(entries, missing, old.entries)
            rate *= shape / (shape + self.total_of(missing))
        elif missing is not None:
            entries, shape = entries + missing, shape + self.total_of(missing)
        new = old._replace(entries=entries, shape=shape, rate=rate)
        if not self.form.dispersed:
            return new
        return new._replace(dispersion=self._next_dispersion(old, seen, tally.expected))

    def whole_sums(self, means: Tensor) -> Tensor:
        """[batch, entry]: the derivatives of the tables' product, summed over all cells."""
        ones = means.new_ones(len(means))
        return pack(self._whole.pullback(unpack(self.graph, means))(ones))

    @cached_property
    def _whole(self) -> Contraction:
        return Contraction(self.graph.table_axes, (), self.graph.sizes)

    def exposures(self, old: Posterior, tally: Tally) -> Tensor:
        """[batch, entry]: the bursts that the observed cells would have if an entry were one."""
        columns = self.columns
        shares = old.entries / columns.spread(columns.sums(old.entries))
        whole = self.whole_sums(shares) * (old.total * old.exposure)[:, None]
        return whole if tally.missing is None else (whole - tally.missing / shares).clamp(min=0)

    def _without(self, counted: Tensor, missing: Tensor, old: Tensor) -> Tensor:
        """τ, where the missing cells are left out. counted: the prior plus the observed counts.

        The ELBO has the missing cells' expected total, which is at least Σ missing · ln E θ and a
        constant. This solves for the maximum of that bound, with τψ′(τ) held at its old value.
        """
        columns, sums = self.columns, self.columns.sums(old)
        curvature = old * old.polygamma(1)
        excess = (curvature - columns.spread(sums * sums.polygamma(1))).clamp_(min=1e-12)
        ratio = columns.spread(columns.sums(missing) / columns.sums(counted))
        for _ in range(2):
            weights = excess / (curvature + ratio)
            by_column = columns.sums(weights * missing) / columns.sums(weights * counted)
            ratio = columns.spread(by_column)
        return (counted * curvature + missing) / (curvature + ratio)

    def _next_dispersion(self, old: Posterior, bursts: Tensor, expected: Tensor) -> Tensor:
        """A scoring step in ln ω, short of Newton's. expected: what the means make the bursts."""
        dispersion, totals = old.dispersion, self.totals
        slope = expected - bursts + (totals.total - expected / old.exposure) / (1 + dispersion)
        information = totals.positive * dispersion / (1 + dispersion)
        step = (slope / information).clamp(-0.5, 0.5)
        return (dispersion * step.exp()).clamp(min=LEAST_DISPERSION)

    def _divergence(self, old: Posterior, now: Expectations) -> Tensor:
        """KL(q ‖ prior)"""
        assert now.divergence is not None
        a, b, columns = old.strength, old.prior_rate, self.columns
        if self._prior_terms is None or self._prior_terms[0] is not old.prior:
            terms = old.prior.lgamma().sum(1) - columns.sums(old.prior).lgamma().sum(1)
            if self.form.smooth:  # each column has chosen its weight among those, or none
                terms += len(columns.size) * math.log(1 + len(PRIOR_POWERS))
            self._prior_terms = old.prior, terms + a.lgamma() - a * b.log()
        total = (old.shape - a) * old.shape.digamma() - old.shape.lgamma() + a * old.rate.log()
        total += old.total * b - old.shape
        return now.sums.lgamma().sum(1) + now.divergence + total + self._prior_terms[1]
