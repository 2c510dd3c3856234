"""Split series into a level and the effects on it.

A first round finds the regression, the events and the seasons that need no calendar, and with them
the dispersion and the outliers. The second finds them again, given those, and the calendar too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.definition import Panel, auto_cycle
from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.layout import Sharing
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import LONGEST_WEEK, Clock
from gputensor.models.auto.events.estimation import EventLearner, Learnt
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.regression import Regression, regress, without_effects

# No effect is larger, as a logarithm.
MAX_EFFECT = 12.0
_MIN_SPAN = 13


class Decomposition(NamedTuple):
    past: dict[Cycle, Tensor]  # by cycle, [series, time]: logarithms, each from the other turns
    tables: dict[Cycle, Tensor]  # by cycle, [series, phase]: for the steps to come, in float32
    regression: Regression
    dispersion: Tensor  # [series]
    events: Learnt | None


def week_phases(clock: Clock) -> int:
    """Those by which the effect of a day off differs."""
    return clock.routine if clock.has_holidays and clock.routine > 1 else 0


def variants(parts: Mapping[Cycle, Tensor], others: Tensor) -> Tensor:
    """[series, 2, time]: the summed effects without the optional cycles, and with them."""
    plain = sum((one for cycle, one in parts.items() if not cycle.optional), others)
    full = sum((one for cycle, one in parts.items() if cycle.optional), plain)
    return torch.stack([plain, full], 1).clamp_(-MAX_EFFECT, MAX_EFFECT)


def _around_median(effects: Tensor, phases: int) -> Tensor:
    """In each turn. A change on a few days then leaves the level of the others alone."""
    columns = effects.shape[1]
    turns = pad(effects, (-columns % phases, 0)).unflatten(1, (-1, phases))
    medians = turns.sort(2).values[..., phases // 2, None].clamp(min=-1)  # most days may be closed
    return (turns - medians).flatten(1)[:, -columns:]


@dataclass(frozen=True)
class Decomposer:
    """It must meet the sample of the panel first: see `Pool`."""

    clock: Clock
    turns: Sequence[Turns]
    shared: Mapping[str, Tensor]
    pool: Pool
    backend: Backend

    def _cycle(
        self, counts: Counts, before: Tensor, turns: Turns, memberships: Tensor, round_: int
    ) -> Tensor:
        name = turns.cycle.name
        sharing = Sharing(before[:0], memberships[:, :0])
        if name in self.shared:
            sharing = Sharing(self.shared[name], memberships)
        panel = Panel(sharing, self.pool.priors, (round_, name))
        # A year has too few turns for an episode to average out.
        long = 4 * turns.cycle.span <= before.shape[1]
        if turns.cycle.wanders and turns.cycle.period >= (self.clock.year or math.inf) - 1 and long:
            counts = counts.steadied(turns.cycle.span)
        if turns.cycle.spiky:  # the first round took a feast for an outlier
            counts = replace(counts, trust=counts.trust**0.25)
        effects = auto_cycle(counts, before.exp(), turns, panel, backend=self.backend).log_()
        is_week = turns.cycle.period == self.clock.routine <= LONGEST_WEEK
        return _around_median(effects, turns.cycle.phases) if is_week else effects

    def _week(self, found: Mapping[Cycle, Tensor], like: Tensor) -> Tensor:
        """[series, phase]: the summed effects of the routines in their next turn."""
        phases = torch.arange(week_phases(self.clock), device=like.device)
        week = like.new_zeros(len(like), len(phases))
        for cycle, effects in found.items():
            if cycle.phase_kind == "steps" and len(phases) and len(phases) % cycle.period == 0:
                week = week + effects[:, like.shape[1] + phases % cycle.phases]
        return week

    def one_round(
        self,
        counts: Counts,
        known: Tensor,
        memberships: Tensor,
        learner: EventLearner | None,
        earlier: Learnt | None,
        round_: int,
    ) -> tuple[dict[Cycle, Tensor], Tensor, Learnt | None]:
        """The cycles' effects, the sum of all effects, and the events."""
        found: dict[Cycle, Tensor] = {}

        def with_cycles(total: Tensor, every: Sequence[Turns]) -> Tensor:
            for turns in every:
                found[turns.cycle] = self._cycle(counts, total, turns, memberships, round_)
                total = total + found[turns.cycle][:, : total.shape[1]]
                total = total.clamp_(-MAX_EFFECT, MAX_EFFECT)
            return total

        if learner is None:
            return found, with_cycles(known, self.turns), None
        # Holidays come before the dates, which would take most of them; but after a year of
        # months, against which alone a feast that has moved stands out.
        year = self.clock.year or 0
        first = [
            *takewhile(lambda one: year <= _MIN_SPAN or one.cycle.period < year - 1, self.turns)
        ]
        assumed = 0 if earlier is None else earlier.fitted
        total = with_cycles(known + assumed, first) - assumed
        span = max(_MIN_SPAN, 4 * self.clock.routine + 1)
        events = learner.learn(counts, total, self._week(found, total), span, earlier)
        total = (total + events.fitted).clamp(-MAX_EFFECT, MAX_EFFECT)
        return found, with_cycles(total, self.turns[len(first) :]), events

    def decompose(
        self, y: Tensor, regressors: Tensor, memberships: Tensor, learner: EventLearner | None
    ) -> Decomposition:
        """y: [series, time]. regressors: [series or 1, regressor, time].

        memberships: [series, level], each one's groups.
        """
        counts, steps = Counts.of(y), y.shape[1]
        span = round(max([_MIN_SPAN, *self.clock.routines]))
        regression = without_effects(regressors, counts.seen, self.pool)
        known = torch.zeros_like(y)

        def regressed(effects: Tensor, round_: int) -> tuple[Regression, Tensor]:
            spans = span, self.clock.routine
            better = regress(counts, effects, regressors, regression, spans, self.pool, round_)
            return better, better.effects(regressors).clamp(-MAX_EFFECT, MAX_EFFECT)

        if regressors.shape[1]:
            regression, known = regressed(known, 0)
        rough = replace(self, turns=[one for one in self.turns if one.cycle.phase_kind == "steps"])
        _, total, events = rough.one_round(counts, known, memberships, learner, None, 0)
        if learner is None or events is None:
            counts = counts.reweighed(total.exp(), span)
        else:
            counts = learner.reweighed(counts, total, events, span)
        if regressors.shape[1]:
            regression, known = regressed(total, 1)
        found, _, events = self.one_round(counts, known, memberships, learner, events, 1)
        return Decomposition(
            past={cycle: one[:, :steps] for cycle, one in found.items()},
            tables={cycle: one[:, steps:].float() for cycle, one in found.items()},
            regression=regression,
            dispersion=counts.dispersion[:, 0],
            events=events,
        )
