"""What the fits of MultiScale and Auto share: families of filters under one set of factors."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.dglm.types import State
from gputensor.kernels.random import draws
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Factors
from gputensor.models.dglm.running import RunningFit
from gputensor.models.inputs.regressors import Columns
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.aggregate import Aggregate
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.family import Family, Stretch, columns_of
from gputensor.models.multiscale.groups import Groups
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.memory import require_memory
from gputensor.models.running.progress import Progress
from gputensor.models.storage.saving import prefixed, stored
from gputensor.models.storage.stored_fit import Saved

# The working arrays of a filter pass, for each row and step.
_COPIES = 2


# A forecast's launches: one chooses the candidates, two draw the parts, and the factors' follow.
_PATH_LAUNCH, _FACTOR_LAUNCH = 1, 3


class _Starts(NamedTuple):
    """Where forecasts start from."""

    families: Sequence[Family]
    weights: Tensor
    rows: Tensor  # [series]: each one's place in those


def _stand_ins(totals: Tensor, sources: Tensor) -> Tensor:
    """[series]: each itself; but for one with no count yet, the median series of its source, or if
    none of those has a count, of all.
    """
    total, seen = totals.T
    means, started = (total / seen).nan_to_num(math.inf), (seen > 0).double()

    def medians(labels: Tensor) -> Tensor:
        ranked = means.argsort(stable=True)
        ranked, sizes = ranked[labels[ranked].argsort(stable=True)], labels.bincount()
        return ranked[sizes.cumsum(0) - sizes + labels.bincount(started).long() // 2][labels]

    near = medians(sources)
    others = near.where(seen[near] > 0, medians(torch.zeros_like(sources)))
    return torch.arange(len(seen), device=seen.device).where(seen > 0, others)


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleFit(RunningFit):
    """It never changes: `update` returns a new fit."""

    model: Any
    steps: int
    _options: RunOptions
    _regressors: tuple[str, ...]
    _groups: Groups
    _aggregate: Aggregate | None
    _families: Sequence[Family]
    _totals: Tensor  # [series, 2]: the sum and the number of each one's counts

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.series} series, {self.steps} steps)"

    @property
    def series(self) -> int:
        return len(self._groups.sources)

    @property
    @abstractmethod
    def _weights(self) -> Tensor:
        """[series, candidate of each family in turn]"""

    @cached_property
    def _starts(self) -> _Starts:
        """Each series starts from itself, or from its stand-in, which another process may hold."""
        team, first, weights = self._options.team, self._options.first_row, self._weights
        stand_ins = _stand_ins(team.join(self._totals), team.join(self._groups.sources))
        own = stand_ins[first : first + self.series] - first
        if team.size == 1:
            return _Starts(self._families, weights, own)
        wanted = stand_ins[stand_ins != self._index(slice(0, len(stand_ins)))].unique() - first
        lent = wanted[(wanted >= 0) & (wanted < self.series)]
        if not len(wanted):
            return _Starts(self._families, weights, own)
        itself = own == self._index(slice(0, self.series))
        rows = own.where(itself, self.series + torch.searchsorted(wanted, own))
        families = [family.with_borrowed(lent, team) for family in self._families]
        return _Starts(families, torch.cat([weights, team.join(weights[lent])]), rows)

    def _settled(self) -> Self:
        """In a team, exchange now what one process alone may ask for later."""
        if self._options.team.size > 1:
            _ = self._starts
        return self

    def _stretch(self, y: Tensor, columns: Columns) -> tuple[Aggregate | None, Stretch]:
        """The aggregate after y, and y with its factors."""
        if self._aggregate is None:
            return None, Stretch(self.steps, y, columns, None)
        after, factors = self._aggregate.advance(self.steps, y, columns, self._totals)
        return after, Stretch(self.steps, y, columns, factors)

    def _chunks(self, steps: int, copies: int = 1) -> list[slice]:
        per_step = _COPIES + len(self._regressors)
        work = sum(one.size * (steps * per_step + one.numbers_per_row) for one in self._families)
        return row_chunks(self.series, work * copies)

    def _index(self, rows: slice) -> Tensor:
        return torch.arange(rows.start, rows.stop, device=self._options.device)

    def _filter(self, stretch: Stretch, rows: slice) -> list[dict[str, Filtered]]:
        series, backend = self._index(rows), self._options.backend
        return [one.take(series).filter(stretch, series, backend) for one in self._families]

    def _advanced(self, aggregate: Aggregate | None, y: Tensor) -> Self:
        """A copy that has counted y, and whose states `_store` may overwrite."""
        every, totals = self._index(slice(0, self.series)), self._totals.clone()
        for rows in row_chunks(*y.shape):
            totals[rows] += torch.stack([y[rows].nansum(1), (~y[rows].isnan()).sum(1)], 1)
        families = [family.take(every) for family in self._families]
        steps = self.steps + y.shape[1]
        return replace(self, steps=steps, _aggregate=aggregate, _families=families, _totals=totals)

    def _store(self, rows: slice, states: Iterable[Iterable[State]]) -> None:
        """states: by family, then part."""
        for family, own in zip(self._families, states, strict=True):
            for part, state in zip(family.parts.values(), own, strict=True):
                for field, value in zip(part.state, state, strict=True):
                    field[rows.start * family.size : rows.stop * family.size] = value

    def _marginals(self, stretch: Stretch) -> Blend:
        starts = self._starts

        def mix(rows: slice) -> Mix:
            series, states = self._index(rows), starts.rows[rows]
            laws = [
                mixture.join(family.take(states).laws_ahead(stretch, series, self._options.backend))
                for family in starts.families
            ]
            return Mix(laws, starts.weights[states].T[..., None])

        return Blend(mix, self._chunks(stretch.y.shape[1], copies=4), stretch.y)

    def _log_prob(self, law: Blend) -> Tensor:
        return law.log_prob(law.y).to(self._options.dtype)

    def _factor_paths(self, shape: tuple[int, int], columns: Columns, seed: int) -> Tensor | None:
        if self._aggregate is None:
            return None
        size = 24 * math.prod(shape) * self._aggregate.width * len(self._groups.members)
        needs = {"the factors' paths: use fewer samples or groups, or a shorter horizon": size}
        require_memory("this forecast", needs, self._options.device)
        rng = self._options.rng(seed, first_launch=_FACTOR_LAUNCH)
        return self._aggregate.paths(self.steps, shape, columns, rng)

    def _forecast(
        self,
        shape: tuple[int, int],
        columns: Columns,
        factors: Tensor | None,
        seed: int,
        progress: Progress,
    ) -> Forecast:
        """Each path follows one candidate. factors: [source, sample, time, factor]."""
        (horizon, samples), options, starts = shape, self._options, self._starts

        def draw(rows: slice) -> Tensor:
            rng, states = options.rng(seed, options.first_row + rows.start), starts.rows[rows]
            chosen = draws.categoricals(starts.weights[states], samples, rng)
            paths = self._totals.new_empty(len(states), samples, horizon)
            for family in starts.families:
                local, sample = ((chosen >= 0) & (chosen < family.size)).nonzero(as_tuple=True)
                series, known = local + rows.start, None
                if factors is not None:
                    known = Factors.known(
                        factors.flatten(0, 1), self._groups.sources[series] * samples + sample
                    )
                if len(series):
                    # A path is in one family only, so all may use the same launch numbers.
                    rng.launches, streams = _PATH_LAUNCH, torch.stack([local, sample], 1)
                    origins = states[local] * family.size + chosen[local, sample]
                    own = columns_of(columns, series)
                    paths[local, sample] = family.simulate(
                        origins, self.steps, horizon, own, known, rng, streams
                    )
                chosen = chosen - family.size
            return paths.transpose(0, 1).to(options.dtype)

        state = max(family.numbers_per_row for family in self._families)
        chunks = row_chunks(self.series, samples * (horizon * (1 + len(columns)) + state // 2))
        return drawn_forecast(
            draw, (samples, self.series, horizon), chunks, options.device, progress
        )

    def _saved(self) -> Saved:
        tensors = prefixed("groups", self._groups._asdict()) | {"totals": self._totals}
        tensors |= self._aggregate.tensors() if self._aggregate else {}
        for index, family in enumerate(self._families):
            for name, part in family.parts.items():
                tensors |= prefixed(f"{index}.{name}", part.state._asdict())
        return {"steps": self.steps, "regressors": self._regressors}, tensors

    def _restored(self, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """Of a fit before any data, of the saved one's sizes."""
        families = [
            replace(
                one,
                parts={
                    name: part.restored(f"{index}.{name}", tensors)
                    for name, part in one.parts.items()
                },
            )
            for index, one in enumerate(self._families)
        ]
        return replace(
            self,
            steps=header["steps"],
            _aggregate=self._aggregate and self._aggregate.restored(tensors),
            _families=families,
            _totals=stored(tensors, "totals", self._totals.shape),
        )
