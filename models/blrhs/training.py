"""Fit one structure: on all the cells, or with a fold held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.blrhs.inference import starts
from gputensor.models.blrhs.inference.ascent import GROWN, Ascent, Control, Judge, ascend
from gputensor.models.blrhs.inference.posterior import Posterior, mean_tables, per_member, unpack
from gputensor.models.blrhs.inference.sparse_pass import CellProducts
from gputensor.models.blrhs.inference.stochastic import after_stochastic_pass, count_parts
from gputensor.models.blrhs.inference.updates import Engine, Form
from gputensor.models.blrhs.structure import Graph
from gputensor.models.execution.progress import Progress, reporting
from gputensor.models.inputs.observations import nearest_observed
from gputensor.models.tensors.holdout import Fold
from gputensor.models.tensors.readers import CountTensor

# A fit that goes on from another renews its priors after this many epochs.
_UNTIL_RENEWAL = 5
# The error of fewer held-out cells moves by this share through chance, which must not stop a run.
_FEW_HELD_OUT, _CHANCE = 500, 0.05

Begin = Callable[[Engine], Posterior]


def predictive_tables(
    graph: Graph, posterior: Posterior, marginals: list[Tensor], elbo: Tensor | None
) -> list[Tensor]:
    """Tables whose product is the mean count: of every restart, or given `elbo` of the best.

    Under a flat prior, an index with no observed cell drifts toward an even share. It gets the
    others' mean instead; in the last mode, which is time, that of its nearest observed neighbours.
    """
    if elbo is not None:
        firsts = torch.arange(len(elbo), device=elbo.device) * elbo.shape[1]
        posterior = posterior.select(firsts + elbo.argmax(1))
    tables, priors = mean_tables(graph, posterior), unpack(graph, posterior.prior)
    for table, values, prior in zip(graph.tables, tables, priors, strict=True):
        for axis, name in enumerate(table.children, 1):
            if name in graph.modes:
                empty = marginals[graph.modes.index(name)].isnan()
                by_index, flat = values.movedim(axis, 0), prior.amax(axis) == prior.amin(axis)
                if name == graph.modes[-1]:
                    guess = by_index[nearest_observed(~empty)[:, empty]].mean(0)
                else:
                    guess = by_index[~empty].mean(0)
                by_index[empty] = guess.where(flat, by_index[empty])
    tables[0] *= per_member(posterior.total, tables[0])
    return tables


@dataclass(frozen=True)
class Trainer:
    """Its runs see all the cells, or with a `fold` the rest."""

    data: CountTensor
    form: Form
    restarts: int
    average: bool
    control: Control
    budget: int
    seed: int
    progress: Progress
    stochastic_epochs: int = 0
    fold: Fold | None = None

    @property
    def seen(self) -> CountTensor:
        return self.fold.rest if self.fold else self.data

    def tables(self, graph: Graph, posterior: Posterior, elbo: Tensor) -> list[Tensor]:
        """Those that predict: of all the restarts, or of each group's best."""
        best_by = None if self.average else elbo
        return predictive_tables(graph, posterior, self.seen.marginals, best_by)

    def held_out_means(self, graph: Graph, batch: int) -> Judge:
        """A function that gives each group's predictions, [group, held-out cell]."""
        assert self.fold is not None
        fused = self.data.options.fused
        products = CellProducts(graph, self.fold.positions, batch, self.budget, fused)

        def predict(posterior: Posterior, elbo: Tensor) -> Tensor:
            tables = self.tables(graph, posterior, elbo)
            return products(tables).unflatten(0, (len(elbo), -1)).mean(1)

        return predict

    def _judge(self, graph: Graph, batch: int) -> Judge | None:
        if self.fold is None:
            return None
        predict, truth = self.held_out_means(graph, batch), self.fold.values
        return lambda posterior, elbo: self.data.options.processes.agreed(
            (predict(posterior, elbo) - truth).square().mean(1).sqrt()
        )

    def _run(self, graph: Graph, groups: int, begin: Begin, age: int, passes: int = 0) -> Ascent:
        batch, epochs = groups * self.restarts, self.control.epochs
        passes = min(passes, epochs)
        parts = count_parts(graph, self.seen.totals) if passes else 1
        engine = Engine(self.seen, graph, self.form, batch, self.budget, parts)
        state = begin(engine)
        age = max(age, GROWN - _UNTIL_RENEWAL if passes else 0)
        control = self.control._replace(epochs=max(epochs - passes, 1), age=age)
        if self.fold and len(self.fold.positions) < _FEW_HELD_OUT:
            control = control._replace(slack=_CHANCE)
        with reporting(self.progress, f"fitting rank {graph.rank}") as report:
            total = passes + control.epochs
            for number in range(passes):
                state = after_stochastic_pass(engine, state, passes - number - 1)
                report(number + 1, total)
            judge = self._judge(graph, batch)
            ascent = ascend(
                engine, state, groups, control, judge, lambda done, _: report(passes + done, total)
            )
        if not ascent.elbo.isfinite().all():
            raise InputError(
                f"the fit overflowed in {engine.dtype}; use float64, or bring the values of y and "
                "prior_strength closer to 1"
            )
        return ascent._replace(epochs=ascent.epochs + passes)

    def from_random(
        self, graph: Graph, strengths: Sequence[float], found: Posterior | None = None
    ) -> Ascent:
        """found: a fit of one strength, which takes the place of the last restart."""

        def begin(engine: Engine) -> Posterior:
            rng, marginals = self.data.options.rng(self.seed, first_row=1), self.seen.marginals
            each = marginals[0].new_tensor(strengths)
            state = starts.random_start(engine, marginals, each, self.restarts, rng)
            if found is None:
                return state
            return state.select(slice(-1)).joined(starts.carried_over(engine, graph, found))

        return self._run(graph, len(strengths), begin, 0, self.stochastic_epochs)

    def from_other_rank(
        self, graph: Graph, strengths: Sequence[float], other: Graph, old: Posterior
    ) -> Ascent:
        def begin(engine: Engine) -> Posterior:
            rng = self.data.options.rng(self.seed, first_row=graph.parameters)
            return starts.resized(engine, other, old, old.strength.new_tensor(strengths), rng)

        return self._run(graph, len(strengths), begin, 0, self.stochastic_epochs)

    def from_other_data(self, graph: Graph, other: Graph, old: Posterior) -> Ascent:
        """Or from another form of the model."""
        age = GROWN - _UNTIL_RENEWAL
        return self._run(graph, 1, lambda engine: starts.carried_over(engine, other, old), age)

    def continued(self, graph: Graph, before: Ascent) -> Ascent:
        """Cells that it had held out may now be seen. A group keeps its lowest held-out error."""

        def begin(engine: Engine) -> Posterior:
            whole = engine.totals.total / engine.totals.observed_share
            return before.posterior._replace(prior_rate=before.posterior.strength / whole)

        later = self._run(graph, len(before.elbo), begin, int(before.epochs.max()))
        later = later._replace(epochs=later.epochs + before.epochs)
        if self.fold is None:
            return later
        better = later.error < before.error
        posterior = later.posterior.where(better.repeat_interleave(self.restarts), before.posterior)
        return later._replace(
            posterior=posterior,
            elbo=later.elbo.where(better[:, None], before.elbo),
            error=later.error.minimum(before.error),
            epochs=later.epochs.where(better, before.epochs),
            settled=later.settled | ~better,
        )
