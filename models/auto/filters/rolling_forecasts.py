"""The rolling-origin forecasts that a refit scores: some leads from each of some origins."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import UNSCORED, State
from gputensor.kernels.auto.scale import TINY, expand
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.query import Query
from gputensor.models.auto.screening.zero_runs import chance_of_zero

# For the panel's sample; and the least and the most for each series.
_FORECASTS, _ORIGINS = 40_000, 12_000
_MIN_ORIGINS, _MAX_ORIGINS, _MIN_FORECASTS = 16, 1500, 64
_WHOLE_FORECASTS, _MIN_WHOLE = 150_000, 6
# A forecast that is older by this share of the history counts 1/e as much.
_RECENCY = 0.4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def spread(numbers: Tensor) -> Tensor:
    """Points that fill (0, 1) evenly. A refit takes no seed: the same data give the same fit."""
    return (numbers.double() * _GOLDEN_RATIO + 0.5).frac()


def evenly_drawn(weights: Tensor, count: int) -> Tensor:
    """So many positions, each about as often as its weight says."""
    passed = repeatable.cumsum(weights, 0)
    marks = torch.arange(count, dtype=passed.dtype, device=passed.device) + 0.5
    return torch.searchsorted(passed, marks / count * passed[-1]).clamp(max=len(passed) - 1)


class Plan(NamedTuple):
    origins: Tensor
    leads: int  # from each

    @classmethod
    def of(cls, series: int, steps: int, horizon: int, device: torch.device) -> "Plan":
        """Recent origins lie closer together."""
        first = min(max(4, steps // 6), 60, steps - 1)
        count = min(max(_ORIGINS // series, _MIN_ORIGINS), _MAX_ORIGINS)
        ages = torch.linspace(1 / count, 1, count, dtype=torch.float64, device="cpu") ** 1.5
        origins = (steps - 1 - (steps - 1 - first) * ages).round().long().unique()
        leads = max(_FORECASTS // series, _MIN_FORECASTS) // len(origins)
        return cls(origins.to(device), min(leads, horizon))


def _drawn_leads(window: Window, plan: Plan) -> tuple[Query, Tensor]:
    """Also the steps that each stands for. Half go by the counts, so rare orders are scored."""
    whole = Query.every_lead(plan.origins, window.clock.horizon)
    y = expand(whole.at(window.values))
    known = ~y.isnan() & (whole.targets < window.values.shape[1])
    y = y.where(known, 0)
    sizes = known / (known.sum(2, True).double() + TINY) + y / (y.sum(2, True) + TINY)
    passed, turns = repeatable.cumsum(sizes, 2), torch.arange(plan.leads, device=y.device)
    marks = (turns + spread(torch.arange(len(plan.origins), device=y.device))[:, None]) / plan.leads
    leads = torch.searchsorted(passed, marks * passed[..., -1:] * (1 - 1e-9), right=True)
    query = whole._replace(leads=leads.clamp(max=whole.reach - 1) * (passed[..., -1:] > 0))
    return query, passed[..., -1:] / (plan.leads * query.of_leads(sizes) + TINY)


@dataclass(frozen=True)
class RollingForecasts:
    """Tensors are [series, origin, lead]."""

    snapshots: State
    query: Query
    values: Tensor  # what came; 0 where there is no weight
    weights: Tensor  # for averages over the history
    steps: Tensor  # the number that each stands for as evidence, where horizons overlap
    ordinary: Tensor  # whether the filters took that value as it came

    @classmethod
    def of(cls, window: Window, snapshots: State, plan: Plan) -> "RollingForecasts":
        return cls._of_query(window, snapshots, *_drawn_leads(window, plan))

    @classmethod
    def _of_query(
        cls, window: Window, snapshots: State, query: Query, steps: Tensor
    ) -> "RollingForecasts":
        values, length, origins = query.at(window.values), window.values.shape[1], query.origins
        scored = ~values.isnan() & (snapshots.seen[..., 0] > UNSCORED)
        scored &= chance_of_zero(window.zero_runs, window.clock, query) == 0
        gaps = origins.diff(append=torch.full_like(origins[:1], length))[:, None] / query.reach
        recency = ((origins - length).double() / (_RECENCY * length)).exp()[:, None]
        weights, evidence = gaps * recency, gaps.clamp(max=1) * recency.sqrt()
        ordinary = ~query.at(window.zero_runs.skipped)
        weights, evidence = (steps * scored * one for one in (weights, evidence))
        return cls(snapshots, query, values.nan_to_num(), weights, evidence, ordinary)

    @property
    def counts(self) -> Tensor:
        return expand(self.values).round()

    def information(self, window: Window) -> float:
        """About the number of independent ones, but for those made before any sale.

        Different series' errors are far from independent.
        """
        series, steps = window.values.shape
        telling = self.ordinary & (self.snapshots.typical[..., 0] > 0)
        return min(1 + float(self.steps[telling].sum()), 4 * series**0.5 * steps / self.query.reach)

    def whole_horizons(self, window: Window) -> "RollingForecasts":
        """Every lead, from the latest of the origins that are half a horizon apart or more."""
        (series, steps), (origins, _, horizon) = window.values.shape, self.query
        stretches = (steps - 1 - origins) // (horizon // 2)
        (firsts,) = (stretches.diff(prepend=stretches[:1] + 1) != 0).nonzero(as_tuple=True)
        count = max(_WHOLE_FORECASTS // (series * horizon), _MIN_WHOLE)
        chosen = firsts.flip(0)[:: max(min(len(firsts) // count, 2), 1)][:count].flip(0)
        query = Query.every_lead(origins[chosen], horizon)
        known = query.targets < steps
        snapshots = map_tensors(lambda one: one[:, chosen], self.snapshots)
        query = query._replace(leads=query.leads * known)
        return self._of_query(window, snapshots, query, known.double())

    def draw(self, count: int) -> Tensor:
        """The flat positions of so many ordinary ones."""
        return evenly_drawn((self.weights * self.ordinary).flatten(), count)
