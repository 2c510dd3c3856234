"""From a review and the steps since, to the laws of the steps to come."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.definition import field
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import Scene
from gputensor.models.auto.filters.outlook import Response, outlook
from gputensor.models.auto.filters.weighing import usual_weights
from gputensor.models.auto.laws.law import KnotLaws
from gputensor.models.auto.laws.paths import Prediction
from gputensor.models.auto.laws.shapes import knots_of, widened
from gputensor.models.auto.network.features import features
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.panel.review import Review
from gputensor.models.auto.scale import compress, expand
from gputensor.models.auto.screening.spells import chance_of_zero, find_spells
from gputensor.models.auto.screening.totals import increments, last_counts
from gputensor.models.auto.seasons.decomposition import variants
from gputensor.models.auto.seasons.regression import Regression


@dataclass(frozen=True)
class Predictor:
    clock: Clock
    review: Review
    # From the lookback before the review. Its columns run on over the steps to come.
    history: History
    first_levels: Tensor  # [series]: for filters that have had no count
    backend: Backend

    def _scene(self, rows: slice, horizon: int, unknown: int = 0) -> Scene:
        """unknown: the last steps, which are to be predicted and so allow no hindsight."""
        history, found = self.history.take(rows), self.review.findings.take(rows)
        y, cycles = increments(history.y, found.totals), self.review.cycles
        times = torch.arange(history.first_step, history.steps + horizon, device=y.device)
        tables = found.tables.split([cycle.phases for cycle in cycles], 1) if cycles else ()
        parts = {
            cycle.name: table[:, cycle.locate(times, self.review.step, self.clock)[1]].double()
            for cycle, table in zip(cycles, tables, strict=True)
        }
        regressors = history.regressors(len(times))
        regression = Regression(found.centres, found.scales, found.coefficients)
        effects = variants(cycles, parts, regression.effects(regressors))
        reviewed = self.review.step - history.first_step
        known = min(reviewed, found.recent.shape[1])
        effects[:, -1, reviewed - known : reviewed] = found.recent[:, -known:]
        spells = find_spells(y, self.clock, found.totals, range(reviewed, y.shape[1] - unknown))
        return Scene(
            self.clock, history.first_step, compress(y), spells,
            effects, list(parts.values()), regression.standardised(regressors), found.dispersion,
        )  # fmt: skip

    def _states(self, scene: Scene, rows: slice, origins: Tensor) -> Tensor:
        start = self.review.step - scene.first_step
        _, shown = scene.filter(self.review.findings.state[rows], start, origins, self.backend)
        first = self.first_levels[rows, None, None, None] * (shown[..., at.SEEN, None] == 0)
        field(shown, at.LEVEL).add_(first)
        return shown

    def _last_origins(self, count: int) -> Tensor:
        steps = self.history.y.shape[1]
        return torch.arange(steps - count + 1, steps + 1, device=self.first_levels.device)

    def _predict(self, rows: slice, scene: Scene, origins: Tensor, leads: Tensor) -> Prediction:
        """Of one origin or of one lead, so that the laws are [series, time]."""
        lessons, network = self.review.lessons, self.review.network
        shown = self._states(scene, rows, origins)
        ahead = outlook(scene, shown, origins, leads, lessons.preferences)
        excess = ahead.excess(lessons.calibration)
        knots, unit = knots_of(ahead.centre, ahead.poisson, excess)
        if network is not None:
            # It was judged on started series, and up to the scored horizon.
            fading = (self.clock.reach / (leads.double() + 1)).clamp(max=1) * (
                ahead.seen > at.UNSCORED
            )
            seen = features(scene, origins, leads, ahead, excess)
            knots = network.corrected(knots, unit, seen, fading)
        knots = widened(knots, ahead.centre, ahead.poisson, excess)

        last, gap = (one[:, origins - 1, None] for one in last_counts(self.history.y[rows]))
        floor = last.nan_to_num() + (gap * ~last.isnan() * expand(ahead.centre[..., :1])).round()
        floor = (floor * self.review.findings.totals[rows, None, None]).expand_as(excess)
        zero = chance_of_zero(scene.spells, self.clock, origins, leads)
        return Prediction(
            KnotLaws(knots.flatten(1, 2), zero.flatten(1), floor.flatten(1)),
            Response(*(one[:, -1] for one in ahead.response)),
            lessons.shocks.loadings(ahead, excess).flatten(2),
        )

    def ahead(self, rows: slice, horizon: int) -> Prediction:
        origins = self._last_origins(1)
        leads = torch.arange(horizon, device=origins.device)[None]
        return self._predict(rows, self._scene(rows, horizon), origins, leads)

    def one_step(self, rows: slice, steps: int) -> KnotLaws:
        """Of each of the last steps, given those before it."""
        origins = self._last_origins(steps) - 1
        return self._predict(rows, self._scene(rows, 0, steps), origins, 0 * origins[:, None]).laws

    def weights(self, rows: slice) -> Tensor:
        shown = self._states(self._scene(rows, 0), rows, self._last_origins(1))
        return usual_weights(shown, self.clock.reach, self.review.lessons.preferences)[:, 0]
