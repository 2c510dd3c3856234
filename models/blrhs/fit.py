"""A fitted Bayesian low-rank model."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction, arranged
from gputensor.models.blrhs import cycles, trends
from gputensor.models.blrhs.inference.ascent import Control
from gputensor.models.blrhs.inference.posterior import Posterior, mean_tables, unpack
from gputensor.models.blrhs.inference.updates import Form
from gputensor.models.blrhs.local import corrected_means
from gputensor.models.blrhs.low_rank import LowRankFit, mean_counts, residual_noise
from gputensor.models.blrhs.procedure import Outcome, with_likelihood_checked
from gputensor.models.blrhs.selection import Candidate
from gputensor.models.blrhs.settings import has_counts
from gputensor.models.blrhs.structure import Graph, parse_table
from gputensor.models.blrhs.training import Trainer
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import one_of, position, set_fields, whole_number
from gputensor.models.inputs.run_options import working_budget
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.file_format import encode_settings, prefixed
from gputensor.models.storage.schema import Schema
from gputensor.models.storage.stored_fit import Saved
from gputensor.models.tensors.readers import continued_tensor

# The entries are saved as their tables. An update learns the prior anew.
POSTERIOR = Schema(Posterior, "shape rate dispersion strength prior_rate", unsaved="entries prior")
CANDIDATE = Schema(Candidate, "rank prior_strength parameters elbo holdout_rmse epochs chosen")


@dataclass(frozen=True, eq=False, repr=False)
class BLRHSFit(LowRankFit):
    """A fit of `BLRHS`, which can `impute`, `forecast`, and give the tables that it has learnt.

    Where a method takes `restart`, the default is the one with the best ELBO, the lower bound on
    the evidence. `candidates` lists the structures that were tried. `epochs`, `converged` and
    `elbo_history` [restart, check] describe the last run.
    """

    _posterior: Posterior
    elbo_history: Tensor  # [restart, check] in float64, from the last run, which saw all cells
    epochs: int
    converged: bool  # whether it stopped before the limit on epochs
    candidates: tuple[Candidate, ...]
    _local: Tensor | None  # the weights of a gap's neighbours

    @property
    def elbo(self) -> Tensor:
        """The lower bound on the log evidence that each restart has reached."""
        return self.elbo_history[:, -1]

    @property
    def elbo_comparable(self) -> bool:
        """False for continuous data taken as they are: their ELBO bounds no evidence."""
        return has_counts(self.model)

    @property
    def prior_strength(self) -> float:
        """The weight of the prior in counts, as it was given or chosen."""
        return float(self._posterior.strength[0])

    @property
    def dispersion(self) -> float:
        """ω of the best restart: a count's variance is 1 + ω times its mean. 0 for Poisson."""
        return float(self._posterior.dispersion[self._restart(None)])

    def update(self, y: Any, *, epochs: int = 60, progress: Progress = False) -> "BLRHSFit":
        """The fit on the tensor continued by y along its last axis, by any number of steps.

        It keeps the structure, and every restart goes on from where it was.
        """
        model, options = self.model, self._options
        control = Control(whole_number("epochs", epochs), 1e-5, 10, epochs)
        data = continued_tensor(self._data, y, traits_of(model).support)
        graph = Graph(self.rank, dict(zip(self._graph.modes, data.shape, strict=True)))
        form = Form(self.dispersion > 0, model.missing == "left_out", model.smooth)
        restarts, average = len(self.elbo), model.combine == "average"
        budget, seed = working_budget(None, options.device), options.seed or 0
        trainer = Trainer(data, form, restarts, average, control, budget, seed, progress)
        ascent = trainer.from_other_data(graph, self._graph, self._posterior)
        ascent = with_likelihood_checked(trainer, graph, ascent, model.likelihood is None)
        ascent = ascent._replace(settled=ascent.settled | self.converged)
        gap_noise = self._gap_noise if len(self._data.gaps) else None
        outcome = Outcome(graph, ascent, self.candidates, gap_noise, self._local)
        return fit_of(model, trainer, outcome)

    def _means_of_gaps(self) -> Tensor:
        means_at = partial(mean_counts, self._graph, self._tables, options=self._options)
        return corrected_means(self._data, means_at, self._data.gaps, self._local)

    def _cycle_table(self) -> int | None:
        """The table of the last mode alone, if no other has that mode."""
        mode, tables = self._graph.modes[-1], self._graph.tables
        holding = [index for index, table in enumerate(tables) if mode in table.axes]
        return holding[0] if len(holding) == 1 and tables[holding[0]].children == (mode,) else None

    def _course(self, ahead: int, smoothing: float | None) -> cycles.Course:
        index, data, (_, count, period) = self._cycle_table(), self._data, self._history_shape
        if smoothing is not None or not self.model.dynamic or index is None or count < 2:
            return super()._course(ahead, smoothing)
        tables, graph = list(self._tables), self._graph
        predicted, mode = trends.predict_cycles(graph, tables, index, data, ahead), graph.modes[-1]
        longer = Graph(self.rank, {**self.modes, mode: predicted.past.shape[1]})

        def means(values: Tensor, first: int, count: int, series: Tensor) -> Tensor:
            tables[index] = values.reshape(len(values), *longer.table_shapes[index])
            return self._cycles_of(longer, tables, first, count, series)

        def of_series(series: Tensor) -> tuple[Tensor, Tensor]:
            expected = means(predicted.past, self.steps - (count - 1) * period, count - 1, series)
            errors = self._history(series)[:, 1:].sqrt() - expected.sqrt()
            return means(predicted.future, self.steps, ahead, series), errors

        return cycles.Course(of_series, predicted.lasting)

    def _restart(self, restart: int | None) -> slice:
        wanted = self.elbo.argmax() if restart is None else restart
        index = position("restart", wanted, len(self.elbo))
        return slice(index, index + 1)

    def _means(self, restart: int | None) -> list[Tensor]:
        return mean_tables(self._graph, self._posterior.select(self._restart(restart)))

    def tables(self, *, restart: int | None = None) -> Mapping[str, Tensor]:
        """Each table's posterior mean by its name, with its axes in the order of that name."""
        pairs = zip(self._graph.tables, self._means(restart), strict=True)
        return {str(table): values[0].to(self._options.dtype) for table, values in pairs}

    def conditional(self, query: str, *, restart: int | None = None) -> Tensor:
        """Any table of the fitted network, such as "weekday, hour | component", in that order.

        An index whose cells are all absent, such as a week outside the record, has zeros.
        """
        graph, table = self._graph, parse_table(query)
        for name in table.axes:
            one_of("each name in the query", name, graph.sizes)
        inputs, operands = graph.table_axes, self._means(restart)
        if (absent := self._data.absent) is not None:
            for axis, mode in enumerate(graph.modes[-absent.ndim :]):
                exists = ~absent.movedim(axis, 0).reshape(graph.sizes[mode], -1).all(1)
                inputs, operands = [*inputs, (mode,)], [*operands, exists[None].double()]
        plan = Contraction(inputs, table.axes, graph.sizes)
        require_memory("this query", {"its table: name less": 16 * plan.numbers}, self.elbo.device)
        joint = arranged(plan(operands)[0][0], plan.output, table.axes)
        given = joint.sum(tuple(range(len(table.children))), keepdim=True)
        return (joint / given).where(given > 0, 0.0).to(self._options.dtype)

    def to_tensorly(self, *, restart: int | None = None) -> Any:
        """One restart's means of the folded tensor, as a `CPTensor` or `TuckerTensor` on torch."""
        first, *factors = (table[0] for table in self._means(restart))
        total = self._posterior.total[self._restart(restart)]
        return self._decomposition([first * total, *factors])

    def _saved(self) -> Saved:
        header, tensors = super()._saved()
        header |= {"epochs": self.epochs, "converged": self.converged}
        rows = map(CANDIDATE.encode_row, self.candidates)
        header["candidates"] = [encode_settings(tuple(row)) for row in rows]
        posterior = POSTERIOR.encode(self._posterior)
        tables = unpack(self._graph, self._posterior.entries)
        posterior |= {str(index): table for index, table in enumerate(tables)}
        if not self.dispersion and torch.equal(posterior["rate"], posterior["prior_rate"] + 1):
            del posterior["rate"], posterior["dispersion"]
        tensors |= {} if self._local is None else {"local": self._local}
        return header, tensors | prefixed("posterior", posterior) | {"elbo": self.elbo_history}


def fit_of(model: Any, trainer: Trainer, outcome: Outcome) -> BLRHSFit:
    (graph, ascent, rows, gap_noise, local), data = outcome, trainer.data
    tables = trainer.tables(graph, ascent.posterior, ascent.elbo)
    data = copy(data)  # with what the processes worked out, for use by one alone
    set_fields(data, options=data.options.alone())
    rng = data.options.rng(trainer.seed, 3)
    noise, widened = residual_noise(data, graph, tables, has_counts(model), rng)
    history = ascent.history[0][:, ~ascent.history[0, 0].isnan()]
    low_rank = model, data, graph, tables, noise, gap_noise or widened
    return BLRHSFit(
        *low_rank,
        _posterior=ascent.posterior,
        elbo_history=history,
        epochs=int(ascent.epochs),
        converged=bool(ascent.settled),
        candidates=rows,
        _local=local,
    )
