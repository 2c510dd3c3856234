"""A refit: all that is learnt from the history as a whole, up to one step.

What series have in common is learnt from a sample, alike in every process. Each series' own effects
and filters then follow, a chunk at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.auto.filter.layout import LANES
from gputensor.kernels.auto.scale import compress
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.effects import EventEffects
from gputensor.models.auto.events.estimation import EventLearner
from gputensor.models.auto.events.keys import distinct_keys
from gputensor.models.auto.filters.bank import Window, blank_state
from gputensor.models.auto.filters.hyperparameters import Hyperparameters, learn_hyperparameters
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts, plan_origins
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.network.training import MIN_COUNTS, train
from gputensor.models.auto.panel.decomposition import Decomposer, variants, week_phases
from gputensor.models.auto.panel.estimates import SeriesEstimates, recent_steps
from gputensor.models.auto.panel.history import History, sample_rows
from gputensor.models.auto.screening.totals import increments
from gputensor.models.auto.screening.zero_runs import find_zero_runs
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.shared import group_sums, shared_cycles
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.run_options import RunOptions

# The arrays of a series' length that its refit holds at once. Small chunks stay in the cache.
_COPIES = 32
# A GPU needs many series at once, and has room for eight arrays of a chunk's size.
_COPIES_ON_GPU = _COPIES // 8
# The filters skip an event whose effect was so far from what its other occurrences foretold.
_UNFORESEEN = 0.25


@dataclass(frozen=True)
class Refit:
    step: int
    cycles: Sequence[Cycle]
    keys: Tensor  # of the events, sorted
    estimates: SeriesEstimates
    pooled: Hyperparameters
    network: Network | None
    trained: int  # the step of the last try to train one


def memberships_of(groups: Groups) -> Tensor:
    """[source, level]: group 0, which is the whole panel, and then one of each grouping."""
    whole = torch.zeros_like(groups.members[:, :1])
    return whole if groups.total == 1 else torch.cat([whole, groups.members + 1], 1)


def _shared(
    history: History,
    totals: Tensor,
    memberships: Tensor,
    groups: int,
    turns: Sequence[Turns],
    clock: Clock,
    options: RunOptions,
) -> dict[str, Tensor]:
    sums = history.y.new_zeros(2, groups, history.y.shape[1])
    for rows in row_chunks(len(history.y), _COPIES * history.y.shape[1], options.device):
        y = increments(history.y[rows], totals[rows])
        hidden = find_zero_runs(y, clock, totals[rows], range(0)).hidden
        sums += group_sums(compress(y).masked_fill(hidden, torch.nan), memberships[rows], groups)
    return shared_cycles(options.processes.total(sums), turns)


@dataclass(frozen=True)
class _Refitter:
    decomposer: Decomposer
    keys: Tensor
    options: RunOptions

    def _learner(self, history: History) -> EventLearner | None:
        if not len(self.keys):
            return None
        layers, decomposer = history.layers, self.decomposer
        return EventLearner(self.keys, layers, decomposer.clock.day, decomposer.pool)

    def examine(
        self, history: History, totals: Tensor, memberships: Tensor, origins: Tensor
    ) -> tuple[SeriesEstimates, Window, Tensor]:
        """Also the series as a window, and their filters' states at the origins."""
        clock, y = self.decomposer.clock, increments(history.y, totals)
        values, zero_runs = compress(y), find_zero_runs(y, clock, totals, range(y.shape[1]))
        values = values.masked_fill(zero_runs.outdated, torch.nan)
        regressors = history.regressors(y.shape[1])
        shown = values.masked_fill(zero_runs.hidden, torch.nan)
        past, tables, regression, variances, dispersion, events = self.decomposer.decompose(
            shown, regressors, memberships, self._learner(history)
        )
        others = regression.effects(regressors)
        none = values.new_zeros(len(y), 0).float()
        by_event = EventEffects(none, none, pad(none, (0, week_phases(clock))))
        if events is not None:
            by_event, others = events.tables, others + events.unseen
            unforeseen = (events.fitted - events.unseen).abs() > _UNFORESEEN
            zero_runs = zero_runs._replace(skipped=zero_runs.skipped | unforeseen)
        cycles = [turns.cycle for turns in self.decomposer.turns]
        effects = variants(cycles, past, others)
        window = Window(
            clock,
            history.first_step,
            values,
            zero_runs,
            effects,
            parts=list(past.values()),
            regressors=regression.standardised(regressors),
            dispersion=dispersion,
            variances=torch.zeros_like(values),
        )
        state, shown = window.filter(
            blank_state(len(y), y.device), 0, origins, self.options.backend
        )
        recent = effects[:, -1, -recent_steps(clock) :].float()
        joined = torch.cat([recent[:, :0], *tables.values()], 1)
        started = torch.ones_like(totals)
        estimates = SeriesEstimates(
            started,
            ~started,
            totals,
            joined,
            recent,
            *regression,
            variances,
            *by_event,
            dispersion,
            state,
        )
        return estimates, window, shown

    def estimates(self, history: History, totals: Tensor, memberships: Tensor) -> SeriesEstimates:
        return self.examine(history, totals, memberships, memberships.new_empty(0))[0]


def refit_history(
    history: History,
    totals: Tensor,
    clock: Clock,
    groups: Groups,
    options: RunOptions,
    progress: Progress,
    *,
    training: bool,
    amounts: bool,
) -> Refit:
    """totals: whether each series is a running total. training: whether to try a network.

    amounts: whether the counts are of small units of amounts.
    """
    processes, device, (series, steps) = options.processes, options.device, history.y.shape
    by_source = memberships_of(groups)
    memberships, cycles = by_source[groups.sources], cycles_of(clock, steps)
    times = torch.arange(history.first_step, history.steps, device=device)
    turns = [
        Turns.of(cycle, times, history.steps, clock.first_day, clock.horizon) for cycle in cycles
    ]
    present = ~history.y.isnan().all(1)
    chosen, started = sample_rows(present, steps, processes)
    shared = {}
    if started > 1 and turns:
        shared = _shared(history, totals, memberships, groups.total + 1, turns, clock, options)
    keys = distinct_keys(history.layers, processes, device)
    refitter = _Refitter(Decomposer(clock, turns, shared, Pool(), options.backend), keys, options)

    estimates = SeriesEstimates.blank(
        series, clock, steps, len(history.regressor_names), len(keys), device
    )
    pooled, network = Hyperparameters.unlearnt(0, 0, clock.horizon, device), None
    if started:
        sample, their_groups = (
            history.take(chosen).joined(processes),
            processes.join(memberships[chosen]),
        )
        plan = tuple(one.to(device) for one in plan_origins(len(sample.y), steps, clock.horizon))
        found, window, shown = refitter.examine(
            sample, processes.join(totals[chosen].long()) > 0, their_groups, plan[0]
        )
        first = processes.first_row(len(chosen))
        estimates.put(chosen, found.take(slice(first, first + len(chosen))))
        estimates.sampled[chosen] = True
        rolling = RollingForecasts.of(window, shown, plan)
        pooled, ahead = learn_hyperparameters(window, rolling, amounts=amounts)
        if training and ahead is not None and (~sample.y.isnan()).sum() >= MIN_COUNTS:
            network = train(window, rolling, ahead, ahead.excess(pooled.calibration), pooled.form)

    (others,) = present.index_fill(0, chosen, False).nonzero(as_tuple=True)
    copies = _COPIES_ON_GPU if device.type == "cuda" else _COPIES
    chunks = row_chunks(max(len(others), 1), copies * steps, device, multiple=2 * LANES)
    for some in tracked(chunks, progress, "filtering", device):
        if len(rows := others[some]):
            own = refitter.estimates(history.take(rows), totals[rows], memberships[rows])
            estimates.put(rows, own)
    estimates.adopt_newcomers(groups, processes)
    return Refit(history.steps, cycles, keys, estimates, pooled, network, history.steps)
