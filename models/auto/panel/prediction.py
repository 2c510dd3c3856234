"""From a refit and the steps since, to the distributions of the steps to come."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.filter.state import State
from gputensor.kernels.auto.paths.definition import Shared, auto_paths
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import compress, expand
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.outlook import outlook
from gputensor.models.auto.filters.shocks import loadings
from gputensor.models.auto.filters.weights import lateness, levels_ahead, weights_at_lead
from gputensor.models.auto.members.filters import FilterForecasts
from gputensor.models.auto.network.features import PULSE_SUMS, pulse_of, pulse_sums
from gputensor.models.auto.panel.decomposition import MAX_EFFECT, variants
from gputensor.models.auto.panel.estimates import SeriesEstimates
from gputensor.models.auto.panel.history import History, Rows
from gputensor.models.auto.panel.refit import Refit
from gputensor.models.auto.pool.marginals import PoolMarginals
from gputensor.models.auto.pool.members import Members, members_of
from gputensor.models.auto.pool.stacking import weights_at
from gputensor.models.auto.query import Query
from gputensor.models.auto.screening.totals import increments, last_counts
from gputensor.models.auto.screening.zero_runs import chance_of_zero, find_zero_runs
from gputensor.models.execution.process_group import ProcessGroup


class Prediction(NamedTuple):
    """Of some series. A running total's distributions are those of its increments."""

    marginals: PoolMarginals
    members: Members
    response: Response  # [series]
    loadings: Tensor  # [level, series, lead]

    def draw(self, shocks: Tensor, groups: Tensor, rng: Rng) -> Tensor:
        """[series, lead, sample]. shocks: [group, lead, sample]. groups: [series, level]."""
        weights = self.marginals.weights * (1 - self.marginals.zero[..., None])
        shared = Shared(shocks, groups, self.loadings)
        return auto_paths(self.response, shared, *self.members.for_paths(weights), rng)


def cycle_effects(
    refit: Refit, found: SeriesEstimates, clock: Clock, times: Tensor
) -> dict[Cycle, Tensor]:
    """By cycle, [series, time] logarithms."""
    cycles = refit.cycles
    tables = found.tables.split([cycle.phases for cycle in cycles], 1) if cycles else ()
    return {
        cycle: table[:, cycle.locate(times, refit.step, clock.first_day)[1]].double()
        for cycle, table in zip(cycles, tables, strict=True)
    }


@dataclass(frozen=True)
class Predictor:
    clock: Clock
    refit: Refit
    # From the lookback before the refit. Its regressors and events run on over the steps to come.
    history: History
    first_levels: Tensor  # [series]: for filters that have had no count
    shocks: Tensor  # [series, level, 2]: the variances of those that it shares
    is_whole: bool  # as in a `Window`
    backend: Backend
    pulse: Tensor | None = None  # of the origins to come, if there is a network

    def _window(self, rows: Rows, horizon: int, unknown: int = 0) -> Window:
        """unknown: the last steps, which are to be predicted and so allow no hindsight."""
        history, found = self.history.take(rows), self.refit.estimates.take(rows)
        y = increments(history.y, found.totals)
        times = torch.arange(history.first_step, history.steps + horizon, device=y.device)
        parts = cycle_effects(self.refit, found, self.clock, times)
        regressors, regression = history.regressors(len(times)), found.regression
        since = times - self.refit.step
        events, variances = found.events.on(self.refit.keys, history.layers, since)
        known_effects = (regression.effects(regressors) + events).clamp(-MAX_EFFECT, MAX_EFFECT)
        effects = variants(parts, known_effects)
        refitted = self.refit.step - history.first_step
        known = min(refitted, found.recent.shape[1])
        effects[:, -1, refitted - known : refitted] = found.recent[:, -known:]
        hindsight = range(refitted, y.shape[1] - unknown)
        return Window(
            self.clock,
            history.first_step,
            refitted,
            self.is_whole,
            values=compress(y),
            zero_runs=find_zero_runs(y, self.clock, found.totals, hindsight),
            dispersion=found.dispersion,
            effects=effects,
            parts=parts,
            known_effects=known_effects,
            variances=variances + regression.effect_variances(regressors),
            regressors=regression.terms(regressors)[:, :, 0],
        )

    def _snapshots(self, window: Window, rows: Rows, origins: Tensor) -> State:
        state = map_tensors(lambda one: one[rows], self.refit.estimates.state)
        _, snapshots = window.filter(state, window.refitted, origins, self.backend)
        snapshots.level.add_(self.first_levels[rows, None, None, None] * (snapshots.seen == 0))
        return snapshots

    def _last_origins(self, count: int) -> Tensor:
        steps = self.history.y.shape[1]
        return torch.arange(steps - count + 1, steps + 1, device=self.first_levels.device)

    def _members(self, base: FilterForecasts, rows: Rows) -> tuple[Members, Tensor]:
        """And their weights."""
        (_, panel, network), query = self.refit.common, base.query
        members = members_of(base, base.lines(network))
        leanings, horizon = self.refit.estimates.leanings[rows], self.clock.horizon
        return members, members.effective(weights_at(query.leads, horizon, panel, leanings))

    def _predict(self, rows: Rows, window: Window, query: Query) -> Prediction:
        """Of one origin or of one lead."""
        snapshots = self._snapshots(window, rows, query.origins)
        pooled = self.refit.common.pooled
        ahead = outlook(window, snapshots, query, pooled.preferences)
        base = FilterForecasts.of(window, query, ahead, pooled, self.pulse)
        members, weights = self._members(base, rows)

        last, gap = (one[:, query.origins - 1, None] for one in last_counts(self.history.y[rows]))
        floor = last.nan_to_num() + (gap * ~last.isnan() * expand(ahead.centre[..., :1])).round()
        floor = (floor * self.refit.estimates.totals[rows, None, None]).expand_as(ahead.centre)
        zero = chance_of_zero(window.zero_runs, self.clock, query)
        late = lateness(query.leads, self.clock.horizon)
        return Prediction(
            PoolMarginals(members.each, weights, zero, floor),
            members,
            Response(*(one[:, -1] for one in ahead.response)),
            loadings(self.shocks[rows], ahead, base.excess, late).flatten(2),
        )

    def find_pulse(self, processes: ProcessGroup, steps: int) -> Tensor | None:
        """Of the panel's sample: before each of the last steps; or with none, after the last."""
        if self.refit.common.network is None:
            return None
        origins = self._last_origins(max(steps, 1)) - min(steps, 1)
        (rows,) = self.refit.estimates.sampled.nonzero(as_tuple=True)
        sums = self.first_levels.new_zeros(2, len(origins), PULSE_SUMS)
        if len(rows):
            sums = pulse_sums(self._window(rows, 0, steps), origins)
        return pulse_of(processes.total(sums))

    def ahead(self, rows: Rows, horizon: int) -> Prediction:
        query = Query.every_lead(self._last_origins(1), horizon)
        return self._predict(rows, self._window(rows, horizon), query)

    def one_step(self, rows: Rows, steps: int) -> PoolMarginals:
        """Of each of the last steps, given those before it."""
        query = Query.every_lead(self._last_origins(steps) - 1, 1)
        return self._predict(rows, self._window(rows, 0, steps), query).marginals

    def _latest(self, rows: Rows) -> tuple[State, Tensor]:
        snapshots = self._snapshots(self._window(rows, 0), rows, self._last_origins(1))
        preferences, horizon = self.refit.common.pooled.preferences, self.clock.horizon
        return snapshots, weights_at_lead(snapshots, horizon // 2, horizon, preferences)

    def weights(self, rows: Rows) -> Tensor:
        """[series, filter]"""
        return self._latest(rows)[1][:, 0]

    def drift(self, rows: Rows, horizon: int) -> tuple[Tensor, Tensor]:
        """[series, 1] the weight on the optional cycles; [series, lead] levels, over the first."""
        snapshots, weights = self._latest(rows)
        query = Query.every_lead(self._last_origins(1), max(horizon, 1))
        levels = expand((weights * levels_ahead(snapshots, query)[:, 0]).sum(-1)) + 1e-6
        return weights.chunk(2, -1)[1].sum(-1), levels / levels[:, :1]
