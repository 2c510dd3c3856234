"""What MultiScale and the mixture share: families of filters under one set of factors."""

import math
from abc import ABC, abstractmethod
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
from gputensor.models.dglm.part import Factors, Stretch, restored_parts
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.aggregate import Aggregate
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.family import Family
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.storage.file_format import stored
from gputensor.models.storage.stored_fit import Saved

# The working arrays of a filter pass, for each row and step.
_COPIES = 2
# A forecast's launches: one chooses the candidates, two draw the parts, and the factors' follow.
_PATH_LAUNCH, _FACTOR_LAUNCH = 1, 3


class Starts(NamedTuple):
    """Where forecasts start from."""

    families: Sequence[Family]
    weights: Tensor
    rows: Tensor  # [series]: each one's position in those


def find_stand_ins(totals: Tensor, sources: Tensor) -> Tensor:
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
class Bank(ABC):
    """The filters behind a fit. A subclass weighs them, and says how they advance.

    `own` factor samples, [source, sample, time, factor], take the aggregate's place.
    """

    model: Any
    steps: int
    options: RunOptions
    regressors: tuple[str, ...]
    groups: Groups
    aggregate: Aggregate | None
    families: Sequence[Family]
    totals: Tensor  # [series, 2]: the sum and the number of each one's counts

    @property
    def series(self) -> int:
        return len(self.groups.sources)

    @abstractmethod
    def _weights(self) -> Tensor:
        """[series, candidate of each family in turn]"""

    @cached_property
    def starts(self) -> Starts:
        """Each series starts from itself, or from its stand-in, which another process may hold."""
        processes, first, weights = self.options.processes, self.options.first_row, self._weights()
        stand_ins = find_stand_ins(processes.join(self.totals), processes.join(self.groups.sources))
        own = stand_ins[first : first + self.series] - first
        if processes.size == 1:
            return Starts(self.families, weights, own)
        wanted = stand_ins[stand_ins != self.index(slice(0, len(stand_ins)))].unique() - first
        lent = wanted[(wanted >= 0) & (wanted < self.series)]
        if not len(wanted):
            return Starts(self.families, weights, own)
        itself = own == self.index(slice(0, self.series))
        rows = own.where(itself, self.series + torch.searchsorted(wanted, own))
        families = [family.with_borrowed(lent, processes) for family in self.families]
        return Starts(families, torch.cat([weights, processes.join(weights[lent])]), rows)

    def exchanged(self) -> Self:
        """Exchange now what one process alone may ask for later."""
        if self.options.processes.size > 1:
            _ = self.starts
        return self

    def stretch(self, batch: Batch, own: Tensor | None = None) -> tuple[Aggregate | None, Stretch]:
        """The aggregate after the batch, and the batch with its factors."""
        after, factors = None, None
        if self.aggregate is not None:
            after, factors = self.aggregate.advance(self.steps, batch, self.totals)
        elif own is not None:
            deviations = own - own.mean(1, keepdim=True)
            covariance = torch.einsum("gsti,gstj->gtij", deviations, deviations) / own.shape[1]
            factors = Factors(own.mean(1), covariance, self.groups.sources)
        return after, Stretch(self.steps, batch, factors)

    def chunks(self, steps: int, copies: int = 1) -> list[slice]:
        per_step = _COPIES + len(self.regressors)
        work = sum(one.size * (steps * per_step + one.numbers_per_row) for one in self.families)
        return row_chunks(self.series, work * copies, self.options.device)

    def index(self, rows: slice) -> Tensor:
        return torch.arange(rows.start, rows.stop, device=self.options.device)

    def filter(self, stretch: Stretch, rows: slice) -> list[dict[str, Filtered]]:
        series, backend = self.index(rows), self.options.backend
        return [one.take(series).filter(stretch, series, backend) for one in self.families]

    def advanced(self, aggregate: Aggregate | None, y: Tensor) -> Self:
        """A copy that has counted y, and whose states `store` may overwrite."""
        every, totals = self.index(slice(0, self.series)), self.totals.clone()
        for rows in row_chunks(len(y), y.shape[1], self.options.device):
            totals[rows] += torch.stack([y[rows].nansum(1), (~y[rows].isnan()).sum(1)], 1)
        families = [family.take(every) for family in self.families]
        steps = self.steps + y.shape[1]
        return replace(self, steps=steps, aggregate=aggregate, families=families, totals=totals)

    def store(self, rows: slice, states: Iterable[Iterable[State]]) -> None:
        """states: by family, then part."""
        for family, own in zip(self.families, states, strict=True):
            for part, state in zip(family.parts.values(), own, strict=True):
                for field, value in zip(part.state, state, strict=True):
                    field[rows.start * family.size : rows.stop * family.size] = value

    def marginals(self, future: Batch, own: Tensor | None = None) -> Blend:
        (_, stretch), starts = self.stretch(future, own), self.starts

        def mix(rows: slice) -> Mix:
            series, states, backend = self.index(rows), starts.rows[rows], self.options.backend
            predictives = [
                mixture.join(family.take(states).predictives_ahead(stretch, series, backend))
                for family in starts.families
            ]
            return Mix(predictives, starts.weights[states].T[..., None])

        return Blend(mix, self.chunks(future.steps, copies=4), future.y)

    def factor_paths(self, future: Batch, samples: int, seed: int) -> Tensor | None:
        if self.aggregate is None:
            return None
        size = 24 * future.steps * samples * self.aggregate.width * len(self.groups.members)
        needs = {"the factors' paths: use fewer samples or groups, or a shorter horizon": size}
        require_memory("this forecast", needs, self.options.device)
        rng = self.options.rng(seed, first_launch=_FACTOR_LAUNCH)
        return self.aggregate.paths(self.steps, future, samples, rng)

    def forecast(
        self, future: Batch, samples: int, seed: int, progress: Progress, own: Tensor | None = None
    ) -> Forecast:
        """Each path follows one candidate. own: the user's factors, with a sample for each path."""
        factors = self.factor_paths(future, samples, seed) if own is None else own
        horizon, options, starts = future.steps, self.options, self.starts

        def draw(rows: slice) -> Tensor:
            rng, states = options.rng(seed, options.first_row + rows.start), starts.rows[rows]
            chosen = draws.categoricals(starts.weights[states], samples, rng)
            paths = self.totals.new_empty(len(states), samples, horizon)
            for family in starts.families:
                local, sample = ((chosen >= 0) & (chosen < family.size)).nonzero(as_tuple=True)
                series, known = local + rows.start, None
                if factors is not None:
                    sources = self.groups.sources[series] * samples + sample
                    known = Factors.known(factors.flatten(0, 1), sources)
                if len(series):
                    # A path is in one family only, so all may use the same launch numbers.
                    rng.launches, streams = _PATH_LAUNCH, torch.stack([local, sample], 1)
                    origins = states[local] * family.size + chosen[local, sample]
                    ahead = Stretch(self.steps, future.take(series), known)
                    paths[local, sample] = family.simulate(origins, ahead, rng, streams)
                chosen = chosen - family.size
            return paths.transpose(0, 1).to(options.dtype)

        state = max(family.numbers_per_row for family in self.families)
        per_path = horizon * (1 + len(self.regressors)) + state // 2
        chunks = row_chunks(self.series, samples * per_path, options.device)
        shape = samples, self.series, horizon
        return drawn_forecast(draw, shape, chunks, options.device, progress)

    def saved(self) -> Saved:
        tensors = self.groups.saved() | {"totals": self.totals}
        tensors |= self.aggregate.part.saved("aggregate") if self.aggregate else {}
        for index, family in enumerate(self.families):
            for name, part in family.parts.items():
                tensors |= part.saved(f"{index}.{name}")
        return {"steps": self.steps, "regressors": self.regressors}, tensors

    def restored(self, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """Of a fit before any data, of the saved one's sizes."""
        families = [
            replace(family, parts=restored_parts(family.parts, tensors, f"{index}."))
            for index, family in enumerate(self.families)
        ]
        steps, aggregate = header["steps"], self.aggregate and self.aggregate.restored(tensors)
        totals = stored(tensors, "totals", self.totals.shape)
        bank = replace(self, steps=steps, aggregate=aggregate, families=families, totals=totals)
        return bank.exchanged()
