"""From a review and the steps since, to the laws of the steps to come."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.definition import field
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import compress, expand
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import VARIANTS, Scene
from gputensor.models.auto.filters.outlook import Outlook, outlook
from gputensor.models.auto.filters.shocks import loadings
from gputensor.models.auto.filters.weighing import levels_ahead, usual_weights
from gputensor.models.auto.laws.law import KnotLaws, Prediction
from gputensor.models.auto.laws.shapes import knots_of, widened
from gputensor.models.auto.network.features import PULSE_SUMS, features, pulse_of, pulse_sums
from gputensor.models.auto.panel.decomposition import variants
from gputensor.models.auto.panel.findings import Findings
from gputensor.models.auto.panel.history import History, Rows
from gputensor.models.auto.panel.review import Review
from gputensor.models.auto.screening.spells import chance_of_zero, find_spells
from gputensor.models.auto.screening.totals import increments, last_counts
from gputensor.models.running.team import Team


def cycle_effects(
    review: Review, found: Findings, clock: Clock, times: Tensor
) -> dict[str, Tensor]:
    """By cycle, [series, time] logarithms."""
    cycles = review.cycles
    tables = found.tables.split([cycle.phases for cycle in cycles], 1) if cycles else ()
    return {
        cycle.name: table[:, cycle.locate(times, review.step, clock.first_day)[1]].double()
        for cycle, table in zip(cycles, tables, strict=True)
    }


@dataclass(frozen=True)
class Predictor:
    clock: Clock
    review: Review
    # From the lookback before the review. Its regressors and events run on over the steps to come.
    history: History
    first_levels: Tensor  # [series]: for filters that have had no count
    shocks: Tensor  # [series, level, 2]: the variances of those that it shares
    backend: Backend
    pulse: Tensor | None = None  # of the origins to come, if there is a network

    def _scene(self, rows: Rows, horizon: int, unknown: int = 0) -> Scene:
        """unknown: the last steps, which are to be predicted and so allow no hindsight."""
        history, found = self.history.take(rows), self.review.findings.take(rows)
        y, cycles = increments(history.y, found.totals), self.review.cycles
        times = torch.arange(history.first_step, history.steps + horizon, device=y.device)
        parts = cycle_effects(self.review, found, self.clock, times)
        regressors = history.regressors(len(times))
        regression, layers = found.regression, history.layers
        events, doubts = found.events.on(self.review.keys, layers, times - self.review.step)
        effects = variants(cycles, parts, regression.effects(regressors) + events)
        reviewed = self.review.step - history.first_step
        known = min(reviewed, found.recent.shape[1])
        effects[:, -1, reviewed - known : reviewed] = found.recent[:, -known:]
        spells = find_spells(y, self.clock, found.totals, range(reviewed, y.shape[1] - unknown))
        return Scene(
            self.clock,
            history.first_step,
            values=compress(y),
            spells=spells,
            effects=effects,
            parts=list(parts.values()),
            regressors=regression.standardised(regressors),
            dispersion=found.dispersion,
            doubts=doubts,
        )

    def _states(self, scene: Scene, rows: Rows, origins: Tensor) -> Tensor:
        start = self.review.step - scene.first_step
        _, shown = scene.filter(self.review.findings.state[rows], start, origins, self.backend)
        first = self.first_levels[rows, None, None, None] * (shown[..., at.SEEN, None] == 0)
        field(shown, at.LEVEL).add_(first)
        return shown

    def _last_origins(self, count: int) -> Tensor:
        steps = self.history.y.shape[1]
        return torch.arange(steps - count + 1, steps + 1, device=self.first_levels.device)

    def _law(
        self, scene: Scene, origins: Tensor, leads: Tensor, ahead: Outlook, excess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The knots, and the chance of a zero beside them, where no spell goes on."""
        knots, unit = knots_of(ahead.centre, ahead.poisson, excess, self.review.lessons.form)
        if (network := self.review.network) and self.pulse is not None:
            # It was judged on started series, and up to the scored horizon.
            fading = (self.clock.reach / (leads.double() + 1)).clamp(max=1)
            seen = features(scene, origins, leads, ahead, excess, self.pulse)
            knots = network.corrected(knots, unit, seen, fading * (ahead.seen > at.UNSCORED))
        doubts = scene.doubts[:, origins[:, None] + leads]
        return widened(knots, ahead.centre, ahead.poisson, excess, doubts), torch.zeros_like(excess)

    def _predict(self, rows: Rows, scene: Scene, origins: Tensor, leads: Tensor) -> Prediction:
        """Of one origin or of one lead, so that the laws are [series, time]."""
        lessons, shown = self.review.lessons, self._states(scene, rows, origins)
        ahead = outlook(scene, shown, origins, leads, lessons.preferences)
        excess = ahead.excess(lessons.calibration)
        knots, zero = self._law(scene, origins, leads, ahead, excess)

        last, gap = (one[:, origins - 1, None] for one in last_counts(self.history.y[rows]))
        floor = last.nan_to_num() + (gap * ~last.isnan() * expand(ahead.centre[..., :1])).round()
        floor = (floor * self.review.findings.totals[rows, None, None]).expand_as(excess)
        zero = zero + (1 - zero) * chance_of_zero(scene.spells, self.clock, origins, leads)
        return Prediction(
            KnotLaws(knots.flatten(1, 2), zero.flatten(1), floor.flatten(1)),
            Response(*(one[:, -1] for one in ahead.response)),
            loadings(self.shocks[rows], ahead, excess).flatten(2),
        )

    def find_pulse(self, team: Team, steps: int) -> Tensor | None:
        """Of the team's sample: before each of the last steps; or with none, after the last."""
        if self.review.network is None:
            return None
        origins = self._last_origins(max(steps, 1)) - min(steps, 1)
        (rows,) = self.review.findings.sampled.nonzero(as_tuple=True)
        sums = self.first_levels.new_zeros(2, len(origins), PULSE_SUMS)
        if len(rows):
            sums = pulse_sums(self._scene(rows, 0, steps), origins)
        return pulse_of(team.total(sums))

    def ahead(self, rows: Rows, horizon: int) -> Prediction:
        origins = self._last_origins(1)
        leads = torch.arange(horizon, device=origins.device)[None]
        return self._predict(rows, self._scene(rows, horizon), origins, leads)

    def one_step(self, rows: Rows, steps: int) -> KnotLaws:
        """Of each of the last steps, given those before it."""
        origins = self._last_origins(steps) - 1
        return self._predict(rows, self._scene(rows, 0, steps), origins, 0 * origins[:, None]).laws

    def weights(self, rows: Rows) -> Tensor:
        shown = self._states(self._scene(rows, 0), rows, self._last_origins(1))
        return usual_weights(shown, self.clock.reach, self.review.lessons.preferences)[:, 0]

    def drift(self, rows: Rows, horizon: int) -> tuple[Tensor, Tensor]:
        """[series, 1] the weight on the doubtful cycles; [series, lead] levels, over the first."""
        shown = self._states(self._scene(rows, 0), rows, self._last_origins(1))
        weights = usual_weights(shown, self.clock.reach, self.review.lessons.preferences)
        leads = torch.arange(max(horizon, 1), device=shown.device)[None]
        levels = levels_ahead(shown, leads)[:, 0].flatten(-2).clamp(0, at.MAX_LEVEL)
        levels = expand((weights * levels).sum(-1)) + 1e-6
        return weights.unflatten(-1, (VARIANTS, -1))[..., -1, :].sum(-1), levels / levels[:, :1]
