"""A fitted Bayesian low-rank model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction, arranged
from gputensor.models.blrhs.inference.updates import Posterior, mean_tables
from gputensor.models.blrhs.low_rank import LowRankFit
from gputensor.models.blrhs.selection import Candidate
from gputensor.models.blrhs.settings import has_counts
from gputensor.models.blrhs.structure import parse_table
from gputensor.models.inputs.checks import one_of, position
from gputensor.models.running.memory import require_memory
from gputensor.models.storage.saving import encode_settings, prefixed
from gputensor.models.storage.stored_fit import Saved


@dataclass(frozen=True, eq=False, repr=False)
class BLRHSFit(LowRankFit):
    """What `BLRHS.fit` returns. Where a method takes `restart`, the default has the best ELBO."""

    _posterior: Posterior
    elbo_history: Tensor  # [restart, check] in float64, from the last run, which saw all cells
    epochs: int
    converged: bool  # whether it stopped before the limit on epochs
    candidates: tuple[Candidate, ...]

    @property
    def elbo(self) -> Tensor:
        """[restart]"""
        return self.elbo_history[:, -1]

    @property
    def elbo_comparable(self) -> bool:
        """False for continuous data taken as they are: their ELBO bounds no evidence."""
        return has_counts(self.model)

    @property
    def prior_strength(self) -> float:
        return float(self._posterior.strength[0])

    def _restart(self, restart: int | None) -> slice:
        index = position(
            "restart", self.elbo.argmax() if restart is None else restart, len(self.elbo)
        )
        return slice(index, index + 1)

    def _means(self, restart: int | None) -> list[Tensor]:
        return mean_tables(self._graph, self._posterior.select(self._restart(restart)))

    def tables(self, *, restart: int | None = None) -> Mapping[str, Tensor]:
        """Each table's posterior mean by its name, with its axes in the order of that name."""
        pairs = zip(self._graph.tables, self._means(restart), strict=True)
        return {str(table): values[0].to(self._data.options.dtype) for table, values in pairs}

    def conditional(self, query: str, *, restart: int | None = None) -> Tensor:
        """Any table of the fitted network, such as "weekday, hour | component", in that order.

        An index whose cells are all absent, such as a week outside the record, has zeros.
        """
        graph, table = self._graph, parse_table(query)
        for name in table.axes:
            one_of("each name in the query", name, graph.sizes)
        inputs, operands = [one.axes for one in graph.tables], self._means(restart)
        if (absent := self._data.absent) is not None:
            for axis, mode in enumerate(graph.modes[-absent.ndim :]):
                exists = ~absent.movedim(axis, 0).reshape(graph.sizes[mode], -1).all(1)
                inputs, operands = [*inputs, (mode,)], [*operands, exists[None].double()]
        plan = Contraction(inputs, table.axes, graph.sizes)
        require_memory("this query", {"its table: name less": 16 * plan.numbers}, self.elbo.device)
        joint = arranged(plan(operands)[0][0], plan.output, table.axes)
        given = joint.sum(tuple(range(len(table.children))), keepdim=True)
        return (joint / given).where(given > 0, 0.0).to(self._data.options.dtype)

    def to_tensorly(self, *, restart: int | None = None) -> Any:
        """One restart's means of the folded tensor, as a `CPTensor` or `TuckerTensor` on torch."""
        first, *factors = (table[0] for table in self._means(restart))
        return self._decomposition(
            [first * self._posterior.total[self._restart(restart)], *factors]
        )

    def _saved(self) -> Saved:
        header, tensors = super()._saved()
        header |= {"epochs": self.epochs, "converged": self.converged}
        header["candidates"] = encode_settings(self.candidates)
        posterior = self._posterior._asdict()
        posterior |= {str(index): table for index, table in enumerate(posterior.pop("tables"))}
        return header, tensors | prefixed("posterior", posterior) | {"elbo": self.elbo_history}
