"""Split series into a level and the effects on it.

A first round finds the regression, the seasons and the events, and with them the dispersion and the
outliers. The second finds all three again, given those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.definition import Panel, auto_cycle
from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.layout import Sharing
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.estimation import EventLearner, Learnt
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.regression import Regression, regress, without_effects

# No effect is larger, as a logarithm.
MAX_EFFECT = 12.0
_MIN_SPAN = 13


class Decomposition(NamedTuple):
    past: dict[str, Tensor]  # by cycle, [series, time]: logarithms, each from the other turns
    tables: dict[str, Tensor]  # by cycle, [series, phase]: for the steps to come, in float32
    regression: Regression
    variances: Tensor  # [series, regressor]: the variances of its coefficients
    dispersion: Tensor  # [series]
    events: Learnt | None


def week_phases(clock: Clock) -> int:
    """Those by which the effect of a day off differs."""
    return clock.routine if clock.has_holidays and clock.routine > 1 else 0


def variants(cycles: Sequence[Cycle], effects: Mapping[str, Tensor], others: Tensor) -> Tensor:
    """[series, 2, time]: the summed effects without the optional cycles, and with them."""
    plain = sum((effects[one.name] for one in cycles if not one.optional), others)
    full = sum((effects[one.name] for one in cycles if one.optional), plain)
    return torch.stack([plain, full], 1).clamp_(-MAX_EFFECT, MAX_EFFECT)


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
        if self.shared:
            sharing = Sharing(self.shared[name], memberships)
        panel = Panel(sharing, self.pool.priors, (round_, name))
        return auto_cycle(counts, before, turns, panel, backend=self.backend)

    def _week(self, found: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """[series, phase]: the summed effects of the routines in their next turn."""
        phases = torch.arange(week_phases(self.clock), device=like.device)
        week = like.new_zeros(len(like), len(phases))
        for cycle in (turns.cycle for turns in self.turns if turns.cycle.name in found):
            if cycle.phase_kind == "steps" and len(phases) and len(phases) % cycle.period == 0:
                week = week + found[cycle.name][:, like.shape[1] + phases % cycle.phases]
        return week

    def _round(
        self,
        counts: Counts,
        known: Tensor,
        memberships: Tensor,
        learner: EventLearner | None,
        earlier: Learnt | None,
        round_: int,
    ) -> tuple[dict[str, Tensor], Tensor, Learnt | None]:
        """The cycles' effects, the sum of all effects, and the events."""
        found: dict[str, Tensor] = {}

        def with_cycles(total: Tensor, every: Sequence[Turns]) -> Tensor:
            for turns in every:
                found[turns.cycle.name] = self._cycle(counts, total, turns, memberships, round_)
                total = total + found[turns.cycle.name][:, : total.shape[1]]
                total = total.clamp_(-MAX_EFFECT, MAX_EFFECT)
            return total

        if learner is None:
            return found, with_cycles(known, self.turns), None
        # Holidays come before the dates, which would take most of them; but after a year of
        # months, against which alone a feast that has moved stands out.
        year = self.clock.year or 0
        first = [one for one in self.turns if year <= _MIN_SPAN or one.cycle.period < year - 1]
        assumed = 0 if earlier is None else earlier.fitted
        total = with_cycles(known + assumed, first) - assumed
        span = max(_MIN_SPAN, 4 * self.clock.routine + 1)
        events = learner.learn(counts, total, self._week(found, total), span, earlier)
        total = (total + events.fitted).clamp(-MAX_EFFECT, MAX_EFFECT)
        return found, with_cycles(total, self.turns[len(first) :]), events

    def decompose(
        self, values: Tensor, regressors: Tensor, memberships: Tensor, learner: EventLearner | None
    ) -> Decomposition:
        """values: [series, time] on the filters' scale. regressors: [series or 1, regressor, time].

        memberships: [series, level], each one's groups.
        """
        counts, steps = Counts.of(values), values.shape[1]
        span = round(max([_MIN_SPAN, *self.clock.routines]))
        regression = without_effects(regressors, counts.seen, self.pool)
        known, variances = torch.zeros_like(values), torch.zeros_like(regression.scales)

        def regressed(effects: Tensor, round_: int) -> tuple[Regression, Tensor, Tensor]:
            spans, key = (span, self.clock.routine), ("regression", round_)
            better, variances = regress(
                counts, effects, regressors, regression, spans, self.pool, key
            )
            return better, variances, better.effects(regressors).clamp(-MAX_EFFECT, MAX_EFFECT)

        if regressors.shape[1]:
            regression, variances, known = regressed(known, 0)
        _, total, events = self._round(counts, known, memberships, learner, None, 0)
        if learner is None or events is None:
            counts = counts.reweighed(total, span)
        else:
            counts = learner.reweighed(counts, total, events, span)
        if regressors.shape[1]:
            regression, variances, known = regressed(total, 1)
        found, _, events = self._round(counts, known, memberships, learner, events, 1)
        return Decomposition(
            past={name: one[:, :steps] for name, one in found.items()},
            tables={name: one[:, steps:].float() for name, one in found.items()},
            regression=regression,
            variances=variances,
            dispersion=counts.dispersion[:, 0],
            events=events,
        )
