"""A review: all that is learnt from the history as a whole, up to one step.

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
from gputensor.models.auto.events.keys import distinct_keys
from gputensor.models.auto.events.learning import EventLearner
from gputensor.models.auto.filters.bank import Scene, blank_state
from gputensor.models.auto.filters.lessons import Lessons, learn_lessons
from gputensor.models.auto.filters.trials import Trials, plan_trials
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.network.training import MIN_COUNTS, train
from gputensor.models.auto.panel.decomposition import Decomposer, variants, week_phases
from gputensor.models.auto.panel.findings import Findings, recent_steps
from gputensor.models.auto.panel.history import History, sample_rows
from gputensor.models.auto.screening.spells import find_spells
from gputensor.models.auto.screening.totals import increments
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.shared import group_sums, shared_cycles
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.progress import Progress, tracked

# The arrays of a series' length that its review holds at once. Small chunks stay in the cache.
_COPIES = 32
# A GPU needs many series at once, and has room for eight arrays of a chunk's size.
_COPIES_ON_GPU = _COPIES // 8
# The filters skip an event whose effect was so far from what its other occurrences foretold.
_UNFORESEEN = 0.25


@dataclass(frozen=True)
class Review:
    step: int
    cycles: Sequence[Cycle]
    keys: Tensor  # of the events, sorted
    findings: Findings
    lessons: Lessons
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
        hidden = find_spells(y, clock, totals[rows], range(0)).hidden
        sums += group_sums(compress(y).masked_fill(hidden, torch.nan), memberships[rows], groups)
    return shared_cycles(options.team.total(sums), turns)


@dataclass(frozen=True)
class _Reviewer:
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
    ) -> tuple[Findings, Scene, Tensor]:
        """Also the series as a scene, and their filters' states at the origins."""
        clock, y = self.decomposer.clock, increments(history.y, totals)
        values, spells = compress(y), find_spells(y, clock, totals, range(y.shape[1]))
        values = values.masked_fill(spells.outdated, torch.nan)
        regressors = history.regressors(y.shape[1])
        shown = values.masked_fill(spells.hidden, torch.nan)
        past, tables, regression, doubts, dispersion, events = self.decomposer.decompose(
            shown, regressors, memberships, self._learner(history)
        )
        others = regression.effects(regressors)
        none = values.new_zeros(len(y), 0).float()
        by_event = EventEffects(none, none, pad(none, (0, week_phases(clock))))
        if events is not None:
            by_event, others = events.tables, others + events.unseen
            unforeseen = (events.fitted - events.unseen).abs() > _UNFORESEEN
            spells = spells._replace(skipped=spells.skipped | unforeseen)
        cycles = [turns.cycle for turns in self.decomposer.turns]
        effects = variants(cycles, past, others)
        scene = Scene(
            clock,
            history.first_step,
            values,
            spells,
            effects,
            parts=list(past.values()),
            regressors=regression.standardised(regressors),
            dispersion=dispersion,
            doubts=torch.zeros_like(values),
        )
        state, shown = scene.filter(blank_state(len(y), y.device), 0, origins, self.options.backend)
        recent = effects[:, -1, -recent_steps(clock) :].float()
        joined = torch.cat([recent[:, :0], *tables.values()], 1)
        started = torch.ones_like(totals)
        findings = Findings(
            started,
            ~started,
            totals,
            joined,
            recent,
            *regression,
            doubts,
            *by_event,
            dispersion,
            state,
        )
        return findings, scene, shown

    def findings(self, history: History, totals: Tensor, memberships: Tensor) -> Findings:
        return self.examine(history, totals, memberships, memberships.new_empty(0))[0]


def review_history(
    history: History,
    totals: Tensor,
    clock: Clock,
    groups: Groups,
    options: RunOptions,
    progress: Progress,
    *,
    training: bool,
    amounts: bool,
) -> Review:
    """totals: whether each series is a running total. training: whether to try a network.

    amounts: whether the counts are of small units of amounts.
    """
    team, device, (series, steps) = options.team, options.device, history.y.shape
    by_source = memberships_of(groups)
    memberships, cycles = by_source[groups.sources], cycles_of(clock, steps)
    times = torch.arange(history.first_step, history.steps, device=device)
    turns = [
        Turns.of(cycle, times, history.steps, clock.first_day, clock.reach) for cycle in cycles
    ]
    present = ~history.y.isnan().all(1)
    chosen, started = sample_rows(present, steps, team)
    shared = {}
    if started > 1 and turns:
        shared = _shared(history, totals, memberships, groups.total + 1, turns, clock, options)
    keys = distinct_keys(history.layers, team, device)
    reviewer = _Reviewer(Decomposer(clock, turns, shared, Pool(), options.backend), keys, options)

    findings = Findings.blank(series, clock, steps, len(history.regressor_names), len(keys), device)
    lessons, network = Lessons.unlearnt(0, 0, clock.reach, device), None
    if started:
        sample, their_groups = history.take(chosen).joined(team), team.join(memberships[chosen])
        plan = tuple(one.to(device) for one in plan_trials(len(sample.y), steps, clock.reach))
        found, scene, shown = reviewer.examine(
            sample, team.join(totals[chosen].long()) > 0, their_groups, plan[0]
        )
        first = team.first_row(len(chosen))
        findings.put(chosen, found.take(slice(first, first + len(chosen))))
        findings.sampled[chosen] = True
        trials = Trials.of(scene, shown, plan)
        lessons, ahead = learn_lessons(scene, trials, amounts=amounts)
        if training and ahead is not None and (~sample.y.isnan()).sum() >= MIN_COUNTS:
            network = train(scene, trials, ahead, ahead.excess(lessons.calibration), lessons.form)

    (others,) = present.index_fill(0, chosen, False).nonzero(as_tuple=True)
    copies = _COPIES_ON_GPU if device.type == "cuda" else _COPIES
    chunks = row_chunks(max(len(others), 1), copies * steps, device, multiple=2 * LANES)
    for some in tracked(chunks, progress, "filtering", device):
        if len(rows := others[some]):
            own = reviewer.findings(history.take(rows), totals[rows], memberships[rows])
            findings.put(rows, own)
    findings.adopt_newcomers(groups, team)
    return Review(history.steps, cycles, keys, findings, lessons, network, history.steps)
