"""Choose the structure and the prior strength, and fit the choice."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.errors import InputError
from gputensor.kernels.rng import Rng
from gputensor.models.blrhs.ascent import Ascent, Control, Judge, ascend, random_start
from gputensor.models.blrhs.sparse_pass import CellProducts
from gputensor.models.blrhs.structure import Graph, Rank
from gputensor.models.blrhs.updates import Engine, Posterior, mean_tables, per_member
from gputensor.models.memory import require_memory
from gputensor.models.progress import Progress, reporting
from gputensor.models.tensors.reading import CountTensor

MAX_DEFAULT_RANK = 64
# After doubling, the default search tries neighbouring ranks up to this one.
_FINE_UP_TO = 12
# Several structures are compared with fewer restarts, and to a looser tolerance.
_SEARCH_RESTARTS, _SEARCH_SLACK = 2, 10
# The tables of a batch exist in about this many versions at once.
_TABLE_COPIES = 10


class Candidate(NamedTuple):
    rank: Rank
    prior_strength: float
    parameters: int
    elbo: float  # of the best restart, on the cells that were not held out
    holdout_rmse: float | None
    epochs: int
    chosen: bool = False


class HeldOut(NamedTuple):
    places: Tensor
    values: Tensor
    rest: CountTensor


def predictive_tables(
    graph: Graph, posterior: Posterior, marginals: list[Tensor], elbo: Tensor | None
) -> list[Tensor]:
    """Tables whose product is the mean count: of every restart, or given `elbo` of the best.

    The updates leave an index with no observed cell to drift, so it gets the others' mean.
    """
    if elbo is not None:
        firsts = torch.arange(len(elbo), device=elbo.device) * elbo.shape[1]
        posterior = posterior.select(firsts + elbo.argmax(1))
    tables = mean_tables(graph, posterior)
    for table, values in zip(graph.tables, tables, strict=True):
        for axis, name in enumerate(table.children, 1):
            if name in graph.modes:
                empty, by_index = (
                    marginals[graph.modes.index(name)].isnan(),
                    values.movedim(axis, 0),
                )
                by_index[empty] = by_index[~empty].mean(0)
    tables[0] *= per_member(posterior.total, tables[0])
    return tables


@dataclass(frozen=True)
class Search:
    data: CountTensor
    held: HeldOut | None
    modes: Mapping[str, int]
    strengths: tuple[float, ...]
    restarts: int
    average: bool
    control: Control
    budget: int
    seed: int
    progress: Progress

    @property
    def training(self) -> CountTensor:
        return self.held.rest if self.held else self.data

    @cached_property
    def marginals(self) -> list[Tensor]:
        return self.training.marginals()

    def graph(self, rank: Rank) -> Graph:
        """Checked against the tensor and the free memory."""
        graph = Graph(rank, self.modes)
        numbers = sum(graph.size(table.axes) for table in graph.tables)
        size = 8 * _TABLE_COPIES * numbers * self.restarts * len(self.strengths)
        needs = {"the tables: use a lower rank, or fewer restarts or prior strengths": size}
        require_memory("this fit", needs, self.data.options.device)
        return graph

    def held_out_means(self, graph: Graph, batch: int) -> Judge:
        """A function that gives each group's predictions, [group, held-out cell]."""
        assert self.held is not None
        products = CellProducts(
            graph, self.held.places, batch, self.budget, self.data.options.fused
        )

        def predict(posterior: Posterior, elbo: Tensor) -> Tensor:
            tables = predictive_tables(
                graph, posterior, self.marginals, None if self.average else elbo
            )
            return products(tables).unflatten(0, (len(elbo), -1)).mean(1)

        return predict

    def _run(
        self, graph: Graph, strengths: Sequence[float], restarts: int, control: Control
    ) -> Ascent:
        options, batch = self.data.options, len(strengths) * restarts
        engine = Engine(self.training, graph, batch, self.budget)
        rng = Rng(self.seed, options.device, backend=options.backend, first_row=1)
        start = random_start(
            engine, self.marginals, self.marginals[0].new_tensor(strengths), restarts, rng
        )
        judge = None
        if self.held:
            predict, truth = self.held_out_means(graph, batch), self.held.values

            def judge(posterior: Posterior, elbo: Tensor) -> Tensor:
                return (predict(posterior, elbo) - truth).square().mean(1).sqrt()

        label = (
            "fitting" if not isinstance(graph.rank, int | tuple) else f"fitting rank {graph.rank}"
        )
        with reporting(self.progress, label) as report:
            ascent = ascend(engine, start, len(strengths), control, judge, report)
        if not ascent.elbo.isfinite().all():
            raise InputError(
                f"the fit overflowed in {options.dtype}; use float64, or bring the values of y and "
                "prior_strength closer to 1"
            )
        return ascent

    def _rows(self, graph: Graph, ascent: Ascent) -> list[Candidate]:
        scores = ascent.elbo.amax(1).tolist(), ascent.error.tolist(), ascent.epochs.tolist()
        return [
            Candidate(graph.rank, a, graph.parameters, elbo, error if self.held else None, epochs)
            for a, elbo, error, epochs in zip(self.strengths, *scores, strict=True)
        ]

    def _default_graphs(self, rows: list[Candidate]) -> Iterator[Graph]:
        """CP ranks that double until two have not helped, then the neighbours of a small best one.

        rows: the results so far, which the caller extends.
        """
        rank = 1
        while rank <= MAX_DEFAULT_RANK and (not rows or rank <= 4 * _best_rank(rows)):
            graph = self.graph(rank)
            if rows and graph.parameters > self.data.totals.observed:
                break
            yield graph
            rank *= 2
        while (best := _best_rank(rows)) <= _FINE_UP_TO:
            untried = sorted({max(best - 1, 1), best + 1} - {row.rank for row in rows})
            if not untried:
                break
            yield self.graph(untried[0])

    def choose(self, ranks: Sequence[Rank] | None) -> tuple[Graph, Ascent, tuple[Candidate, ...]]:
        """The best candidate with all its restarts, fitted on the cells that are not held out."""
        rows: list[Candidate] = []
        graphs = self._default_graphs(rows) if ranks is None else list(map(self.graph, ranks))
        alone = ranks is not None and len(ranks) == 1
        restarts, control = self.restarts, self.control
        if not alone:
            restarts = min(restarts, _SEARCH_RESTARTS)
            control = control._replace(tolerance=_SEARCH_SLACK * control.tolerance)
        for graph in graphs:
            ascent = self._run(graph, self.strengths, restarts, control)
            rows += self._rows(graph, ascent)
        best = _best(rows)
        if len(rows) > 1:
            logging.getLogger("gputensor").info(
                "chose rank %s and prior strength %.3g from %d candidates, by %s",
                *(best.rank, best.prior_strength, len(rows)),
                "held-out error" if self.held else "the ELBO",
            )
        graph = self.graph(best.rank)
        if alone:
            ascent = ascent.group(rows.index(best))
        else:
            ascent = self._run(graph, [best.prior_strength], self.restarts, self.control)
        return graph, ascent, tuple(row._replace(chosen=row is best) for row in rows)

    def absorb_held_out(self, graph: Graph, ascent: Ascent) -> Ascent:
        """Go on with all the cells, for few enough epochs that stopping early still counts."""
        engine, before = Engine(self.data, graph, self.restarts, self.budget), ascent.posterior
        epochs = min(max(int(ascent.epochs) // 4, 30), self.control.epochs)
        start = before._replace(prior_rate=engine.prior_rate(before.strength))
        with reporting(self.progress, "fitting all cells") as report:
            final = ascend(engine, start, 1, self.control._replace(epochs=epochs), None, report)
        return final._replace(epochs=final.epochs + ascent.epochs, settled=ascent.settled)


def _best(rows: list[Candidate]) -> Candidate:
    return min(rows, key=lambda row: -row.elbo if row.holdout_rmse is None else row.holdout_rmse)


def _best_rank(rows: list[Candidate]) -> int:
    rank = _best(rows).rank
    assert isinstance(rank, int)
    return rank
