"""A refit: all that is learnt from the history as a whole, up to one step.

What series have in common is learnt from a sample, alike in every process. Each series' own
effects, filters and weights then follow, a chunk at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.keys import distinct_keys
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.examples import Examples, example_weights
from gputensor.models.auto.filters.hyperparameters import Hyperparameters, learn_hyperparameters
from gputensor.models.auto.filters.outlook import outlook
from gputensor.models.auto.filters.rolling_forecasts import Plan, RollingForecasts
from gputensor.models.auto.members.filters import FilterForecasts
from gputensor.models.auto.network.features import pulse_of, pulse_sums
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.network.training import MIN_COUNTS, train
from gputensor.models.auto.panel.decomposition import Decomposer
from gputensor.models.auto.panel.estimates import SeriesEstimates, Sizes
from gputensor.models.auto.panel.examination import Series, examine
from gputensor.models.auto.panel.history import History, sample_rows
from gputensor.models.auto.pool.members import NAMES, members_of
from gputensor.models.auto.pool.stacking import (
    Record,
    own_leanings,
    panel_weights,
    starting_weights,
)
from gputensor.models.auto.screening.totals import increments
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.auto.seasons.periods import unnamed_period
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
# However short a series is, its record in the pool takes as much room as so many steps.
_RECORD_STEPS = 300
# The network is trained again once the steps since are this share of those that it saw.
_RETRAINING = 1 / 8


class Common(NamedTuple):
    """What the sample says of all series."""

    pooled: Hyperparameters
    weights: Tensor  # [2, member], as `panel_weights`
    network: Network | None

    @classmethod
    def unlearnt(cls, sizes: tuple[int, int, int], like: Tensor) -> "Common":
        return cls(Hyperparameters.unlearnt(sizes, like.device), starting_weights(like), None)


@dataclass(frozen=True)
class Refit:
    step: int
    period: int | None  # one that the clock does not have
    cycles: Sequence[Cycle]
    keys: Tensor  # of the events, sorted
    estimates: SeriesEstimates
    common: Common
    trained: int  # the step of the last try to train a network


def memberships_of(groups: Groups) -> Tensor:
    """[source, level]: group 0, which is the whole panel, and then one of each grouping."""
    whole = torch.zeros_like(groups.members[:, :1])
    return whole if groups.total == 1 else torch.cat([whole, groups.members + 1], 1)


def _turns(cycles: Sequence[Cycle], history: History, clock: Clock) -> list[Turns]:
    times = torch.arange(history.first_step, history.steps, device=history.y.device)
    return [Turns.of(one, times, history.steps, clock.first_day, clock.horizon) for one in cycles]


def _shared(
    series: Series, groups: int, turns: Sequence[Turns], options: RunOptions
) -> dict[str, Tensor]:
    history, totals, memberships = series
    sums = history.y.new_zeros(2, groups, history.y.shape[1])
    for rows in row_chunks(len(history.y), _COPIES * history.y.shape[1], options.device):
        y = increments(history.y[rows], totals[rows])
        launched = y.masked_fill((y > 0).cumsum(1) == 0, torch.nan)
        sums += group_sums(launched, memberships[rows], groups)
    return shared_cycles(options.processes.total(sums), turns)


def _filtered(
    window: Window, found: SeriesEstimates, plan: Plan, backend: Backend
) -> tuple[SeriesEstimates, RollingForecasts]:
    state, snapshots = window.filter(found.state, 0, plan.origins, backend)
    return found._replace(state=state), RollingForecasts.of(window, snapshots, plan)


def _record(base: FilterForecasts, rolling: RollingForecasts, network: Network | None) -> Record:
    return Record.of(members_of(base, base.lines(network, in_the_past=True)), rolling)


def _learn_common(
    window: Window, rolling: RollingForecasts, network: Network | None, *, training: bool
) -> tuple[Common, Tensor]:
    """And the sample's leanings. network: one that is kept."""
    if (learnt := learn_hyperparameters(window, rolling)) is None:
        sizes = len(window.values), 0, window.clock.horizon
        leanings = window.values.new_zeros(len(window.values), len(NAMES))
        return Common.unlearnt(sizes, window.values), leanings
    (pooled, ahead), pulse = learnt, pulse_of(pulse_sums(window, rolling.query.origins))
    base = FilterForecasts.of(window, rolling.query, ahead, pooled, pulse)
    if training and (~window.values.isnan()).sum() >= MIN_COUNTS:
        examples = Examples.of(rolling, base.knots, base.unit)
        weights = example_weights(rolling, ahead, base.excess)
        network = train(window, rolling, examples, weights, base.features)
    record = _record(base, rolling, network)
    weights = panel_weights(record, rolling.query)
    return Common(pooled, weights, network), own_leanings(record, weights)


def _leanings(window: Window, rolling: RollingForecasts, common: Common, pulse: Tensor) -> Tensor:
    """Of series outside the sample."""
    ahead = outlook(window, rolling.snapshots, rolling.query, common.pooled.preferences)
    base = FilterForecasts.of(window, rolling.query, ahead, common.pooled, pulse)
    return own_leanings(_record(base, rolling, common.network), common.weights)


def refit_history(
    history: History,
    totals: Tensor,
    clock: Clock,
    groups: Groups,
    options: RunOptions,
    progress: Progress,
    *,
    model: Any,
    before: Refit | None,
) -> Refit:
    """totals: whether each series is a running total. before: the last refit, if there was one."""
    processes, device, (count, steps) = options.processes, options.device, history.y.shape
    present, keys = ~history.y.isnan().all(1), distinct_keys(history.layers, processes, device)
    (chosen, started), cycles = sample_rows(present, steps, processes), cycles_of(clock, steps)
    sizes = Sizes(steps, len(history.regressor_names), len(keys))
    if not started:
        estimates = SeriesEstimates.blank(count, clock, cycles, sizes, device)
        common = Common.unlearnt((0, 0, clock.horizon), history.y)
        return Refit(history.steps, None, cycles, keys, estimates, common, history.steps)

    series = Series(history, totals, memberships_of(groups)[groups.sources])
    turns, sample = _turns(cycles, history, clock), series.take(chosen).joined(processes)
    shared = _shared(series, groups.total + 1, turns, options) if started > 1 and turns else {}
    decomposer = Decomposer(clock, turns, shared, Pool(), options.backend)
    examined = partial(examine, keys=keys, amounts=bool(model.amounts))
    window, found = examined(sample, decomposer)
    if period := unnamed_period(window):
        cycles = cycles_of(clock, steps, period)
        decomposer = replace(decomposer, turns=_turns(cycles, history, clock), pool=Pool())
        window, found = examined(sample, decomposer)

    network, trained = None, history.steps
    kept = before if model.network else None
    if kept and kept.cycles == cycles and trained - kept.trained < _RETRAINING * steps:
        network, trained = kept.common.network, kept.trained
    plan = Plan.of(len(window.values), steps, clock.horizon, device)
    found, rolling = _filtered(window, found, plan, options.backend)
    training = model.network and trained == history.steps
    common, leanings = _learn_common(window, rolling, network, training=training)
    found = found._replace(leanings=leanings, sampled=found.started)
    first = processes.first_row(len(chosen))
    estimates = SeriesEstimates.blank(count, clock, cycles, sizes, device)
    estimates.put(chosen, found.take(slice(first, first + len(chosen))))

    (others,) = present.index_fill(0, chosen, False).nonzero(as_tuple=True)
    plan = Plan.of(started, steps, clock.horizon, device)
    pulse = pulse_of(pulse_sums(window, plan.origins))
    size = (_COPIES_ON_GPU if device.type == "cuda" else _COPIES) * max(steps, _RECORD_STEPS)
    chunks = row_chunks(max(len(others), 1), size, device, multiple=32)
    for some in tracked(chunks, progress, "filtering", device):
        if len(rows := others[some]):
            window, found = examined(series.take(rows), decomposer)
            found, rolling = _filtered(window, found, plan, options.backend)
            estimates.put(rows, found._replace(leanings=_leanings(window, rolling, common, pulse)))
    estimates.adopt_newcomers(groups, processes)
    return Refit(history.steps, period, cycles, keys, estimates, common, trained)
