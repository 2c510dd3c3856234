"""Candidates of one structure, filtered as one batch. Its rows run over series, then candidates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.kernels.dglm.conjugate.definition import match_beta, match_gamma
from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.dglm.sampled import definition as dglm_sampled
from gputensor.kernels.dglm.types import BERNOULLI, POISSON, Predictive, State, join_rows
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.dglm import mixture
from gputensor.models.dglm.components import Loadings
from gputensor.models.dglm.part import Factors, Part, Parts, Specs, Stretch, take_parts
from gputensor.models.execution.process_group import ProcessGroup


def with_loadings(specs: Specs, loadings: Loadings) -> Specs:
    """A DCMM's parts share the factors' effect, so its count part expects half of it."""
    halved, loaded = replace(loadings, mean=loadings.mean / len(specs)), {}
    for name, spec in specs.items():
        own = halved if spec.family == POISSON else loadings
        loaded[name] = replace(spec, components=(*spec.components, own))
    return loaded


def predictives_of(filtered: Mapping[str, Filtered], series: int) -> dict[str, Predictive]:
    """Each field as [candidate or sample, series, time]."""

    def by_candidate(field: Tensor) -> Tensor:
        return field.unflatten(0, (series, -1)).transpose(0, 1)

    return {name: map_tensors(by_candidate, filtered[name].predictives) for name in filtered}


def log_likelihood(predictives: Mapping[str, Predictive], y: Tensor) -> Tensor:
    """ln p(y), or 0 if y is missing. Quicker than `Marginals`, and precise enough to weigh by."""
    observed = mixture.split(predictives, y)
    logs = dglm_sampled.log_likelihood(POISSON, predictives["count"], observed["count"])
    if occurrence := predictives.get("occurrence"):
        logs += dglm_sampled.log_likelihood(BERNOULLI, occurrence, observed["occurrence"])
    return logs


@dataclass(frozen=True, eq=False)
class Family:
    parts: Parts
    size: int  # candidates

    @classmethod
    def start(
        cls, specs: Specs, regressors: Sequence[str], size: int, series: int, device: torch.device
    ) -> "Family":
        """With several candidates, a setting has one value for each; else one for each series."""
        rows = size if size > 1 else series
        tiled = torch.arange(size * series, device=device) % rows
        parts = {name: Part.start(spec, regressors, rows, device) for name, spec in specs.items()}
        return cls(take_parts(parts, tiled), size)

    @property
    def numbers_per_row(self) -> int:
        return sum((part.layout.states + 2) ** 2 + 8 for part in self.parts.values())

    def take(self, series: Tensor) -> "Family":
        """A copy of some series' rows."""
        rows = series[:, None] * self.size + torch.arange(self.size, device=series.device)
        return replace(self, parts=take_parts(self.parts, rows.flatten()))

    def with_borrowed(self, lent: Tensor, processes: ProcessGroup) -> "Family":
        """Followed by the series that each process lends."""
        parts = {}
        for name, part in self.take(lent).parts.items():
            own = self.parts[name]
            settings, state = map_tensors(processes.join, (part.settings, part.state))
            settings, state = join_rows([own.settings, settings]), join_rows([own.state, state])
            parts[name] = replace(own, settings=settings, state=state)
        return replace(self, parts=parts)

    def filter(
        self, stretch: Stretch, series: Tensor, backend: Backend, **keep: bool
    ) -> dict[str, Filtered]:
        """Of a family that holds just these series of the stretch."""
        owners = series[:, None].expand(-1, self.size).flatten()
        return mixture.filter_parts(self.parts, stretch.take(owners), backend, **keep)

    def filter_sampled(
        self, stretch: Stretch, series: Tensor, samples: Tensor, backend: Backend, **keep: bool
    ) -> dglm_sampled.Weighed:
        """As `filter`, for one candidate. samples: [sample, source, time, factor]."""
        assert stretch.factors is not None
        batch = stretch.batch.take(series)
        sources = Factors.known(batch.y.new_empty(0, 0, 0), stretch.factors.sources[series])
        own = Stretch(stretch.first_step, batch, sources)
        members = [
            dglm_sampled.Member(part.structure, part.settings, part.state, part.inputs(own))
            for part in self.parts.values()
        ]
        observed = torch.stack(list(mixture.split(self.parts, batch.y).values()), 2)
        return dglm_sampled.dglm_sampled(members, observed, samples, backend=backend, **keep)

    def with_states(self, states: Iterable[State]) -> "Family":
        pairs = zip(self.parts.items(), states, strict=True)
        return replace(self, parts={name: replace(part, state=one) for (name, part), one in pairs})

    def predictives_ahead(
        self, stretch: Stretch, series: Tensor, backend: Backend
    ) -> dict[str, Predictive]:
        """As `predictives_of` a stretch with no counts, but each step adds equal level variance.

        Paths do that too. Discounting would compound, and soon leave a quick filter nothing.
        """
        still = {
            name: replace(part, structure=part.structure._replace(discount_missing=False))
            for name, part in self.parts.items()
        }
        filtered = replace(self, parts=still).filter(stretch, series, backend)
        later = torch.arange(stretch.batch.steps, device=series.device)
        for name, part in self.parts.items():
            mean, variance, *_ = filtered[name].predictives
            growth = part.settings.growth[:, :1].square()
            level = part.state.covariance[:, :1, 0]
            room = (part.settings.ceiling[:, :1] - level).clamp(min=0)
            variance = variance + (later * level * growth / (1 + growth)).minimum(room)
            match = match_gamma if part.structure.family == POISSON else match_beta
            ahead = Predictive(mean, variance, *match(mean, variance))
            filtered[name] = filtered[name]._replace(predictives=ahead)
        return predictives_of(filtered, len(series))

    def simulate(self, rows: Tensor, ahead: Stretch, rng: Rng, streams: Tensor) -> Tensor:
        """[path, horizon]: one path from each of `rows`. The stretch has a row for each path."""
        return mixture.simulate(take_parts(self.parts, rows), ahead, 1, rng, streams)[..., 0]
