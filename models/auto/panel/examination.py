"""From the history of some series to their effects, and the window that the filters read."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.scale import compress
from gputensor.models.auto.events.effects import EventEffects
from gputensor.models.auto.events.estimation import EventLearner
from gputensor.models.auto.filters.bank import Window, blank_state
from gputensor.models.auto.panel.decomposition import MAX_EFFECT, Decomposer, variants, week_phases
from gputensor.models.auto.panel.estimates import SeriesEstimates, recent_steps
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.pool.members import NAMES
from gputensor.models.auto.screening.totals import increments
from gputensor.models.auto.screening.zero_runs import find_zero_runs
from gputensor.models.execution.process_group import ProcessGroup

# The filters skip an event whose effect was so far from what its other occurrences foretold.
_UNFORESEEN = 0.25


class Series(NamedTuple):
    history: History
    totals: Tensor  # whether each is a running total
    memberships: Tensor

    def take(self, rows: Tensor) -> "Series":
        return Series(self.history.take(rows), self.totals[rows], self.memberships[rows])

    def joined(self, processes: ProcessGroup) -> "Series":
        totals = processes.join(self.totals.long()) > 0
        return Series(self.history.joined(processes), totals, processes.join(self.memberships))


def examine(
    series: Series, decomposer: Decomposer, keys: Tensor, *, amounts: bool
) -> tuple[Window, SeriesEstimates]:
    """Find the effects. The estimates have yet to get their filters' state and their leanings."""
    (history, totals, memberships), clock = series, decomposer.clock
    y = increments(history.y, totals)
    zero_runs = find_zero_runs(y, clock, totals, range(y.shape[1]))
    values = compress(y).masked_fill(zero_runs.outdated, torch.nan)
    regressors = history.regressors(y.shape[1])
    learner = EventLearner(keys, history.layers, clock.day, decomposer.pool) if len(keys) else None
    past, tables, regression, dispersion, events = decomposer.decompose(
        y.masked_fill(zero_runs.hidden, torch.nan), regressors, memberships, learner
    )
    known, none = regression.effects(regressors), values.new_zeros(len(y), 0).float()
    by_event = EventEffects(none, none, pad(none, (0, week_phases(clock))))
    if events is not None:
        by_event, known = events.tables, known + events.unseen
        unforeseen = (events.fitted - events.unseen).abs() > _UNFORESEEN
        zero_runs = zero_runs._replace(skipped=zero_runs.skipped | unforeseen)
    window = Window(
        clock,
        history.first_step,
        refitted=y.shape[1],
        is_whole=not amounts,
        values=values,
        zero_runs=zero_runs,
        dispersion=dispersion,
        effects=variants(past, known),
        parts=past,
        known_effects=known.clamp(-MAX_EFFECT, MAX_EFFECT),
        variances=torch.zeros_like(values),
        regressors=regression.terms(regressors)[:, :, 0],
    )
    return window, SeriesEstimates(
        started=torch.ones_like(totals),
        sampled=torch.zeros_like(totals),
        totals=totals,
        tables=torch.cat([none, *tables.values()], 1),
        recent=window.effects[:, -1, -recent_steps(clock) :].float(),
        regression=regression,
        events=by_event,
        dispersion=dispersion,
        state=blank_state(len(y), y),
        leanings=y.new_zeros(len(y), len(NAMES)),
    )
