"""Fit one structure: on all the cells, or with a fold held out."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.blrhs.inference.ascent import Ascent, Control, Judge, ascend, random_start
from gputensor.models.blrhs.inference.sparse_pass import CellProducts
from gputensor.models.blrhs.inference.updates import Engine, Posterior, mean_tables, per_member
from gputensor.models.blrhs.structure import Graph
from gputensor.models.inputs.observations import nearest_observed
from gputensor.models.running.progress import Progress, reporting
from gputensor.models.tensors.holdout import Fold
from gputensor.models.tensors.reading import CountTensor


def predictive_tables(
    graph: Graph, posterior: Posterior, marginals: list[Tensor], elbo: Tensor | None
) -> list[Tensor]:
    """Tables whose product is the mean count: of every restart, or given `elbo` of the best.

    The updates leave an index with no observed cell to drift, so it gets the others' mean; in
    the last mode, which is time, that of its nearest observed neighbours.
    """
    if elbo is not None:
        firsts = torch.arange(len(elbo), device=elbo.device) * elbo.shape[1]
        posterior = posterior.select(firsts + elbo.argmax(1))
    tables = mean_tables(graph, posterior)
    for table, values in zip(graph.tables, tables, strict=True):
        for axis, name in enumerate(table.children, 1):
            if name in graph.modes:
                empty = marginals[graph.modes.index(name)].isnan()
                by_index = values.movedim(axis, 0)
                if name == graph.modes[-1]:
                    by_index[empty] = by_index[nearest_observed(~empty)[:, empty]].mean(0)
                else:
                    by_index[empty] = by_index[~empty].mean(0)
    tables[0] *= per_member(posterior.total, tables[0])
    return tables


@dataclass(frozen=True)
class Trainer:
    data: CountTensor
    restarts: int
    average: bool
    control: Control
    budget: int
    seed: int
    progress: Progress

    def held_out_means(self, graph: Graph, fold: Fold, batch: int) -> Judge:
        """A function that gives each group's predictions, [group, held-out cell]."""
        products = CellProducts(graph, fold.places, batch, self.budget, self.data.options.fused)

        def predict(posterior: Posterior, elbo: Tensor) -> Tensor:
            best_by = None if self.average else elbo
            tables = predictive_tables(graph, posterior, fold.rest.marginals, best_by)
            return products(tables).unflatten(0, (len(elbo), -1)).mean(1)

        return predict

    def train(self, graph: Graph, strengths: Sequence[float], fold: Fold | None) -> Ascent:
        data, batch = fold.rest if fold else self.data, len(strengths) * self.restarts
        engine, options = Engine(data, graph, batch, self.budget), data.options
        rng = options.rng(self.seed, first_row=1)
        start = random_start(
            engine, data.marginals, data.marginals[0].new_tensor(strengths), self.restarts, rng
        )
        judge = None
        if fold:
            predict, truth = self.held_out_means(graph, fold, batch), fold.values

            def judge(posterior: Posterior, elbo: Tensor) -> Tensor:
                return options.team.agreed(
                    (predict(posterior, elbo) - truth).square().mean(1).sqrt()
                )

        with reporting(self.progress, f"fitting rank {graph.rank}") as report:
            ascent = ascend(engine, start, len(strengths), self.control, judge, report)
        if not ascent.elbo.isfinite().all():
            raise InputError(
                f"the fit overflowed in {options.dtype}; use float64, or bring the values of y and "
                "prior_strength closer to 1"
            )
        return ascent

    def absorb_held_out(self, graph: Graph, ascent: Ascent) -> Ascent:
        """Go on with all the cells, for few enough epochs that stopping early still counts."""
        engine, before = Engine(self.data, graph, self.restarts, self.budget), ascent.posterior
        epochs = min(max(int(ascent.epochs) // 4, 30), self.control.epochs)
        start = before._replace(prior_rate=engine.prior_rate(before.strength))
        with reporting(self.progress, "fitting all cells") as report:
            final = ascend(engine, start, 1, self.control._replace(epochs=epochs), None, report)
        return final._replace(epochs=final.epochs + ascent.epochs, settled=ascent.settled)
