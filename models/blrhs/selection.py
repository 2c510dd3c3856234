"""Choose the structure and the prior strength."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from gputensor.models.blrhs.inference.ascent import Ascent
from gputensor.models.blrhs.structure import Graph, Rank, narrowed
from gputensor.models.blrhs.training import Trainer
from gputensor.models.running.memory import require_memory
from gputensor.models.tensors.holdout import Fold

MAX_DEFAULT_RANK = 64
# After doubling, the default search tries neighbouring ranks up to this one.
_FINE_UP_TO = 12
# From this rank on, it goes on with the two best prior strengths.
_PRUNE_FROM = 8
# Several structures are compared with this many runs over all folds, and to a looser tolerance.
_SEARCH_RUNS, _SEARCH_SLACK = 2, 10
# A prior strength is out if its squared error in ln(1 + y) is this many times another's.
_VETO = 1.25
# The tables of a batch exist in about this many versions at once.
_TABLE_COPIES = 10


class Candidate(NamedTuple):
    rank: Rank
    prior_strength: float
    parameters: int
    elbo: float  # of the best restart, on the cells not held out; the mean over folds
    holdout_rmse: float | None
    epochs: int
    chosen: bool = False


class Search:
    """The candidates tried so far, in `rows`."""

    def __init__(
        self,
        trainer: Trainer,
        folds: list[Fold],
        modes: Mapping[str, int],
        strengths: Sequence[float],
    ) -> None:
        self.trainer, self.folds, self.modes, self.strengths = trainer, folds, modes, strengths
        self.rows: list[Candidate] = []
        self._vetoed: list[Candidate] = []
        self._quick = replace(
            trainer,
            restarts=min(trainer.restarts, math.ceil(_SEARCH_RUNS / max(len(folds), 1))),
            control=trainer.control._replace(tolerance=_SEARCH_SLACK * trainer.control.tolerance),
        )

    @property
    def best(self) -> Candidate:
        return min(self.rows, key=self._loss)

    def _loss(self, row: Candidate) -> tuple[bool, float]:
        return row in self._vetoed, -row.elbo if row.holdout_rmse is None else row.holdout_rmse

    def _veto(self, graph: Graph, ascents: list[Ascent]) -> None:
        """RMSE sees only the large counts, and so not a prior that swamps the small ones."""
        errors = []
        for fold, ascent in zip(self.folds, ascents, strict=False):
            predict = self.trainer.held_out_means(graph, fold, ascent.elbo.numel())
            logs = predict(ascent.posterior, ascent.elbo).log1p()
            errors.append((logs - fold.values.log1p()).square().mean(1))
        if errors:
            total = self.trainer.data.options.team.agreed(torch.stack(errors).sum(0))
            latest = self.rows[-len(self.strengths) :]
            too_high = (total > _VETO * total.min()).tolist()
            self._vetoed += [row for row, veto in zip(latest, too_high, strict=True) if veto]

    def _graph(self, rank: Rank) -> Graph:
        """Checked against the tensor and the free memory."""
        graph = Graph(rank, self.modes)
        numbers = sum(graph.size(table.axes) for table in graph.tables)
        size = 8 * _TABLE_COPIES * numbers * self.trainer.restarts * len(self.strengths)
        needs = {"the tables: use a lower rank, or fewer restarts or prior strengths": size}
        require_memory("this fit", needs, self.trainer.data.options.device)
        return graph

    def _record(self, graph: Graph, ascents: list[Ascent]) -> None:
        """ascents: one for each fold."""
        each = [[one.elbo.amax(1), one.error.square(), one.epochs.double()] for one in ascents]
        means = torch.stack([torch.stack(scores) for scores in each]).mean(0).T.tolist()
        for strength, (elbo, square, epochs) in zip(self.strengths, means, strict=True):
            error = math.sqrt(square) if self.folds else None
            self.rows.append(
                Candidate(graph.rank, strength, graph.parameters, elbo, error, round(epochs))
            )
        self._veto(graph, ascents)

    def _try(self, graph: Graph) -> None:
        folds: Sequence[Fold | None] = self.folds or [None]
        self._record(graph, [self._quick.train(graph, self.strengths, fold) for fold in folds])

    def _best_rank(self) -> int:
        assert isinstance(self.best.rank, int)
        return self.best.rank

    def _try_defaults(self) -> None:
        """CP ranks that double until two have not helped, then the neighbours of a small best."""
        self._try(self._graph(rank := 1))
        while (rank := 2 * rank) <= min(MAX_DEFAULT_RANK, 4 * self._best_rank()):
            if (graph := self._graph(rank)).parameters > self.trainer.data.totals.observed:
                break
            self._try(graph)
            if rank >= _PRUNE_FROM:
                latest = sorted(self.rows[-len(self.strengths) :], key=self._loss)
                self.strengths = sorted(row.prior_strength for row in latest[:2])
        while (best := self._best_rank()) <= _FINE_UP_TO and (
            untried := {max(best - 1, 1), best + 1} - {row.rank for row in self.rows}
        ):
            self._try(self._graph(min(untried)))
        if self.folds and self.folds[0].free_modes:
            self._try_narrowed(best)

    def _try_narrowed(self, best: int) -> None:
        """Where whole slices are missing, such as a station's days, a component of one station has
        nothing to say of its missing days. Sharing a few profiles over days gives it something."""
        sizes = list(self.modes.items())
        free = [sizes[mode] for mode in self.folds[0].free_modes if sizes[mode][1] > 2]
        if len(free) > 1:
            mode, size = min(free, key=lambda named: named[1])
            kinds = math.ceil(math.sqrt(size))
            for rank in (best, 2 * best):
                if kinds < rank <= MAX_DEFAULT_RANK:
                    self._try(self._graph(narrowed(rank, self.modes, mode, kinds)))

    def choose(self, ranks: Sequence[Rank] | None) -> tuple[Graph, Ascent, tuple[Candidate, ...]]:
        """The best candidate with all its restarts, fitted without the first fold."""
        graphs, ascent = [self._graph(rank) for rank in ranks or ()], None
        fold = self.folds[0] if self.folds else None
        if len(graphs) == 1 and (len(self.folds) < 2 or len(self.strengths) == 1):
            every = self.trainer.train(graphs[0], self.strengths, fold)
            self._record(graphs[0], [every])
            ascent = every.group(self.rows.index(self.best))
        elif graphs:
            for graph in graphs:
                self._try(graph)
        else:
            self._try_defaults()
        best = self.best
        if len(self.rows) > 1:
            logging.getLogger("gputensor").info(
                "chose rank %s and prior strength %.3g from %d candidates, by %s",
                *(best.rank, best.prior_strength, len(self.rows)),
                "held-out error" if self.folds else "the ELBO",
            )
        graph = self._graph(best.rank)
        ascent = ascent or self.trainer.train(graph, [best.prior_strength], fold)
        return graph, ascent, tuple(row._replace(chosen=row is best) for row in self.rows)
