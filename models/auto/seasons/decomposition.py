"""Split series into a level and the effects on it.

A first round finds the seasons, and with them the regression, the dispersion and the outliers. The
second finds the seasons again, given those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.auto.clock import Clock
from gputensor.models.auto.seasons.cycles import Cycle
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.auto.seasons.profiles import loaded_effects, own_effects
from gputensor.models.auto.seasons.regression import Regression, regress, without_effects
from gputensor.models.auto.seasons.residuals import Counts
from gputensor.models.auto.seasons.smoothing import high_passed
from gputensor.models.auto.seasons.turns import Turns

# No effect is larger, as a logarithm.
MAX_EFFECT = 12.0
_MIN_SPAN = 13


class Decomposition(NamedTuple):
    past: dict[str, Tensor]  # by cycle, [series, time]: logarithms, each from the other turns
    tables: dict[str, Tensor]  # by cycle, [series, phase]: for the steps to come, in float32
    regression: Regression
    dispersion: Tensor  # [series]


def variants(cycles: Sequence[Cycle], effects: Mapping[str, Tensor], others: Tensor) -> Tensor:
    """[series, 2, time]: the summed effects without the doubtful cycles, and with them."""
    plain = sum((effects[one.name] for one in cycles if not one.doubtful), others)
    full = sum((effects[one.name] for one in cycles if one.doubtful), plain)
    return torch.stack([plain, full], 1).clamp_(-MAX_EFFECT, MAX_EFFECT)


@dataclass(frozen=True)
class Decomposer:
    """It must meet the sample of the panel first: see `Pool`."""

    clock: Clock
    turns: Sequence[Turns]
    shared: Mapping[str, Tensor]
    pool: Pool

    def _cycle(
        self, counts: Counts, before: Tensor, turns: Turns, memberships: Tensor, round_: int
    ) -> Tensor:
        cycle, steps = turns.cycle, before.shape[1]
        left, effects = counts.residuals(before, cycle.span), torch.zeros_like(before[:, :1])
        for level, groups in enumerate(memberships.T if self.shared else ()):
            shared, key = self.shared[cycle.name][groups], (round_, cycle.name, level)
            effects = effects + loaded_effects(counts, left, shared, cycle, self.pool, key)
            left = counts.around(left.level, (before + effects[:, :steps]).exp())
            left = left._replace(relative=high_passed(left.relative, left.weights, cycle.span))
        return effects + own_effects(counts, left, turns, self.pool, (round_, cycle.name))

    def _round(
        self, counts: Counts, total: Tensor, memberships: Tensor, round_: int
    ) -> tuple[dict[str, Tensor], Tensor]:
        found = {}
        for turns in self.turns:
            found[turns.cycle.name] = self._cycle(counts, total, turns, memberships, round_)
            total = total + found[turns.cycle.name][:, : total.shape[1]]
            total = total.clamp_(-MAX_EFFECT, MAX_EFFECT)
        return found, total

    def decompose(self, values: Tensor, regressors: Tensor, memberships: Tensor) -> Decomposition:
        """values: [series, time] on the filters' scale. regressors: [series or 1, regressor, time].

        memberships: [series, level], each one's groups.
        """
        counts, steps = Counts.of(values), values.shape[1]
        span = round(max([_MIN_SPAN, *self.clock.routines]))
        _, total = self._round(counts, torch.zeros_like(values), memberships, 0)
        regression = without_effects(regressors, counts.seen, self.pool)
        if regressors.shape[1]:
            spans = span, self.clock.routine
            regression, added = regress(counts, total, regressors, regression, spans, self.pool)
            total = total + added
        counts = counts.reweighed(total, span)
        known = regression.effects(regressors).clamp(-MAX_EFFECT, MAX_EFFECT)
        found, _ = self._round(counts, known, memberships, 1)
        return Decomposition(
            {name: one[:, :steps] for name, one in found.items()},
            {name: one[:, steps:].float() for name, one in found.items()},
            regression,
            counts.dispersion[:, 0],
        )
