"""Choose the structure and the prior strength.

Every structure gets a short run, a CP rank from the fit of its neighbour. Only those that may still
win go on, in rounds that halve their number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from gputensor.kernels.runtime.errors import logger
from gputensor.models.blrhs.inference.ascent import Ascent
from gputensor.models.blrhs.inference.posterior import Posterior
from gputensor.models.blrhs.inference.starts import alive
from gputensor.models.blrhs.structure import Graph, Rank, narrowed
from gputensor.models.blrhs.training import Trainer
from gputensor.models.execution.memory import require_memory
from gputensor.models.tensors.holdout import Fold

# The default search goes to this rank; or to the next if that has so many cells for a parameter.
MAX_DEFAULT_RANK, _RANK_OF_LARGE, _CELLS_OF_LARGE = 64, 128, 50
# After doubling, the default search tries neighbouring ranks up to this one.
_FINE_UP_TO = 12
# From this rank on, it goes on with the two best prior strengths.
_PRUNE_FROM = 8
# A structure has this many runs over all folds, or one if the tensor has so many positive cells.
_SEARCH_RUNS, _LARGE = 2, 100_000
# The epochs of the first run; and for each further round, its structures and epochs.
_FIRST_EPOCHS, _ROUNDS = 50, ((4, 50), (2, 100))
# A structure goes on if this many times what its last checks gained would make it the best;
# or if this share of its held-out error would.
_HOPE, _HELD_OUT_HOPE = 10, 0.1
# A larger rank has helped if it lowers the held-out error by this share.
_HELP = 0.003
# A prior strength is out if its squared error in ln(1 + y) is this many times another's.
_VETO = 1.25
# The tables of a batch exist in about this many versions at once.
_TABLE_COPIES = 24
# The candidates for a, as shares of the tensor's total.
_STRENGTH_SHARES = (1e-4, 1e-3, 1e-2, 1e-1)
# Beside smooth priors, a is so much for each entry of the largest table, up to a share of all.
_PER_ENTRY, _MOST_SHARE = 0.1, 1e-2


class Candidate(NamedTuple):
    rank: Rank
    prior_strength: float
    parameters: int
    elbo: float  # of the best restart, on the cells not held out; the mean over folds
    holdout_rmse: float | None
    epochs: int
    chosen: bool = False


class Choice(NamedTuple):
    graph: Graph
    strength: float
    found: Posterior  # its best run, without the first fold
    rows: tuple[Candidate, ...]


@dataclass
class _Trial:
    """One structure, with a row for each prior strength."""

    graph: Graph
    ascents: list[Ascent]  # one for each fold
    rows: list[Candidate]
    losses: list[float]  # infinite for a strength that is vetoed
    run: int  # epochs
    gain: float  # how much the least loss may soon fall

    @property
    def loss(self) -> float:
        return min(self.losses)


class Search:
    """strengths: none for the default ones."""

    def __init__(
        self, trainer: Trainer, folds: list[Fold], modes: dict[str, int], strengths: Sequence[float]
    ) -> None:
        self.trainer, self.folds, self.modes = trainer, folds, modes
        self._strengths = list(strengths)
        if not strengths and not trainer.form.smooth:
            self._strengths = [share * trainer.data.totals.total for share in _STRENGTH_SHARES]
        runs = 1 if trainer.data.totals.positive > _LARGE else _SEARCH_RUNS
        self._restarts = min(trainer.restarts, math.ceil(runs / max(len(folds), 1)))
        self._trials: dict[Rank, _Trial] = {}
        self._by_default = False

    def strengths(self, graph: Graph) -> list[float]:
        most = _MOST_SHARE * self.trainer.data.totals.total
        return self._strengths or [min(_PER_ENTRY * max(graph.table_sizes), most)]

    def graph(self, rank: Rank) -> Graph:
        """Checked against the tensor and the free memory."""
        graph = Graph(rank, self.modes)
        members = self.trainer.restarts * len(self.strengths(graph))
        size = 8 * _TABLE_COPIES * sum(graph.table_sizes) * members
        needs = {"the tables: use a lower rank, or fewer restarts or prior strengths": size}
        require_memory("this fit", needs, self.trainer.data.options.device)
        return graph

    def _allowed(self, epochs: int) -> int:
        return min(epochs, self.trainer.control.epochs)

    def _trainers(self, epochs: int) -> list[Trainer]:
        control = self.trainer.control._replace(epochs=self._allowed(epochs))
        quick = replace(self.trainer, restarts=self._restarts, control=control)
        return [replace(quick, fold=fold) for fold in self.folds] or [quick]

    def _vetoed(self, graph: Graph, ascents: list[Ascent]) -> list[bool]:
        """RMSE sees only the large counts, and so not a prior that swamps the small ones."""
        if not self.folds or len(ascents[0].elbo) == 1:
            return [False] * len(ascents[0].elbo)
        errors = []
        for fold, ascent in zip(self.folds, ascents, strict=False):
            predict = replace(self.trainer, fold=fold).held_out_means(graph, ascent.elbo.numel())
            logs = predict(ascent.posterior, ascent.elbo).log1p()
            errors.append((logs - fold.values.log1p()).square().mean(1))
        total = self.trainer.data.options.processes.agreed(torch.stack(errors).sum(0))
        return (total > _VETO * total.min()).tolist()

    def record(self, graph: Graph, ascents: list[Ascent], run: int = 0) -> _Trial:
        """run: the epochs that they were allowed in all."""
        each = [[one.elbo.amax(1), one.error.square(), one.epochs.double()] for one in ascents]
        means = torch.stack([torch.stack(scores) for scores in each]).mean(0).T.tolist()
        strengths = ascents[0].posterior.strength.view(len(means), -1)[:, 0].tolist()
        rows, rank = [], graph.rank
        for strength, (elbo, square, epochs) in zip(strengths, means, strict=True):
            rmse = math.sqrt(square) if self.folds else None
            rows.append(Candidate(rank, strength, graph.parameters, elbo, rmse, round(epochs)))
        losses = [
            math.inf if vetoed else -row.elbo if row.holdout_rmse is None else row.holdout_rmse
            for row, vetoed in zip(rows, self._vetoed(graph, ascents), strict=True)
        ]
        gain = 0.0
        # A held-out error that was lowest well before the run's end has stopped falling.
        ended = np.mean([float(one.epochs.max()) for one in ascents]) < 0.7 * run
        if not (ended or all(one.settled.all() for one in ascents)):
            recent = ascents[0].history[..., -2:].diff().nan_to_num().sum(-1).max()
            gain = _HELD_OUT_HOPE * min(losses) if self.folds else _HOPE * float(recent)
        trial = self._trials[graph.rank] = _Trial(graph, ascents, rows, losses, run, gain)
        return trial

    @property
    def _best(self) -> _Trial:
        return min(self._trials.values(), key=lambda trial: trial.loss)

    @property
    def _best_rank(self) -> int:
        """The least CP rank that is about as good as any."""
        least = self._best.loss * (1 + _HELP if self.folds else 1)
        good = [rank for rank, trial in self._trials.items() if trial.loss <= least]
        return min(rank for rank in good if isinstance(rank, int))

    def _try(self, rank: Rank, epochs: int = _FIRST_EPOCHS) -> _Trial:
        graph = self.graph(rank)
        runs = [each.from_random(graph, self.strengths(graph)) for each in self._trainers(epochs)]
        return self.record(graph, runs, self._allowed(epochs))

    def _try_from(self, other: _Trial, rank: int) -> _Trial:
        graph, kept = self.graph(rank), list(range(len(other.rows)))
        if self._strengths:
            kept = [[row.prior_strength for row in other.rows].index(a) for a in self._strengths]
        runs, strengths = [], self.strengths(graph)
        for trainer, old in zip(self._trainers(_FIRST_EPOCHS), other.ascents, strict=True):
            start = old.groups(kept).posterior
            runs.append(trainer.from_other_rank(graph, strengths, other.graph, start))
        return self.record(graph, runs, self._allowed(_FIRST_EPOCHS))

    def _halve(self) -> None:
        for count, epochs in _ROUNDS:
            ahead = sorted(self._trials.values(), key=lambda trial: trial.loss)[:count]
            hopeful = [trial for trial in ahead if trial.loss - trial.gain <= ahead[0].loss]
            for trial in hopeful if len(hopeful) > 1 else ():
                if trial.gain and trial.run <= self._allowed(epochs):
                    pairs = zip(self._trainers(epochs), trial.ascents, strict=True)
                    runs = [trainer.continued(trial.graph, old) for trainer, old in pairs]
                    self.record(trial.graph, runs, trial.run + self._allowed(epochs))

    def _double(self) -> None:
        """Until two ranks have not helped, or most components have died. Those are pruned."""
        trial, rank = self._try(1), 1
        while (rank := 2 * rank) <= min(_RANK_OF_LARGE, 4 * self._best_rank):
            cells_each = _CELLS_OF_LARGE if rank > MAX_DEFAULT_RANK else 1
            if cells_each * Graph(rank, self.modes).parameters > self.trainer.data.totals.observed:
                return
            trial = self._try_from(trial, rank)
            if rank >= _PRUNE_FROM and self._strengths:
                order = sorted(zip(trial.losses, self._strengths, strict=True))
                self._strengths = sorted(strength for _, strength in order[:2])
            living = int(alive(trial.graph, trial.ascents[0].posterior).max())
            if living <= 3 * rank // 4:
                if living not in self._trials:
                    self._try_from(trial, living)
                if living <= rank // 2:
                    return

    def _try_defaults(self) -> None:
        self._double()
        self._halve()
        while (best := self._best_rank) <= _FINE_UP_TO and (
            untried := {max(best - 1, 1), best + 1} - self._trials.keys()
        ):
            self._try_from(self._trials[best], min(untried))
            self._halve()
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
                    self._try(narrowed(rank, self.modes, mode, kinds), 2 * _FIRST_EPOCHS)
            self._halve()

    def compare(self, ranks: Sequence[Rank] | None) -> None:
        """ranks: none for the default ones."""
        if ranks is None:
            self._by_default = True
            self._try_defaults()
            return
        for graph in [self.graph(rank) for rank in ranks]:
            self._try(graph.rank, 2 * _FIRST_EPOCHS)
        self._halve()

    def choice(self) -> Choice:
        best = self._best
        if self._by_default and isinstance(best.graph.rank, int):
            best = self._trials[self._best_rank]
        group = best.losses.index(best.loss)
        row, ascent = best.rows[group], best.ascents[0].groups([group])
        rows = [one._replace(chosen=one is row) for t in self._trials.values() for one in t.rows]
        if len(rows) > 1:
            logger.info(
                "chose rank %s and prior strength %.3g from %d candidates, by %s",
                *(row.rank, row.prior_strength, len(rows)),
                "held-out error" if self.folds else "the ELBO",
            )
        found = ascent.posterior.select(ascent.elbo.argmax(1))
        return Choice(best.graph, row.prior_strength, found, tuple(rows))
