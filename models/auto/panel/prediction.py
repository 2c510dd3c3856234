"""From a refit and the steps since, to the distributions of the steps to come."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.definition import field
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import compress, expand
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import VARIANTS, Window
from gputensor.models.auto.filters.outlook import Outlook, outlook
from gputensor.models.auto.filters.shocks import loadings
from gputensor.models.auto.filters.weights import levels_ahead, usual_weights
from gputensor.models.auto.network.features import PULSE_SUMS, features, pulse_of, pulse_sums
from gputensor.models.auto.panel.decomposition import variants
from gputensor.models.auto.panel.estimates import SeriesEstimates
from gputensor.models.auto.panel.history import History, Rows
from gputensor.models.auto.panel.refit import Refit
from gputensor.models.auto.predictive.marginals import KnotMarginals, Prediction
from gputensor.models.auto.predictive.shapes import knots_of, widened
from gputensor.models.auto.screening.totals import increments, last_counts
from gputensor.models.auto.screening.zero_runs import chance_of_zero, find_zero_runs
from gputensor.models.execution.process_group import ProcessGroup


def cycle_effects(
    refit: Refit, found: SeriesEstimates, clock: Clock, times: Tensor
) -> dict[str, Tensor]:
    """By cycle, [series, time] logarithms."""
    cycles = refit.cycles
    tables = found.tables.split([cycle.phases for cycle in cycles], 1) if cycles else ()
    return {
        cycle.name: table[:, cycle.locate(times, refit.step, clock.first_day)[1]].double()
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
    backend: Backend
    pulse: Tensor | None = None  # of the origins to come, if there is a network

    def _window(self, rows: Rows, horizon: int, unknown: int = 0) -> Window:
        """unknown: the last steps, which are to be predicted and so allow no hindsight."""
        history, found = self.history.take(rows), self.refit.estimates.take(rows)
        y, cycles = increments(history.y, found.totals), self.refit.cycles
        times = torch.arange(history.first_step, history.steps + horizon, device=y.device)
        parts = cycle_effects(self.refit, found, self.clock, times)
        regressors = history.regressors(len(times))
        regression, layers = found.regression, history.layers
        events, variances = found.events.on(self.refit.keys, layers, times - self.refit.step)
        effects = variants(cycles, parts, regression.effects(regressors) + events)
        refitted = self.refit.step - history.first_step
        known = min(refitted, found.recent.shape[1])
        effects[:, -1, refitted - known : refitted] = found.recent[:, -known:]
        zero_runs = find_zero_runs(
            y, self.clock, found.totals, range(refitted, y.shape[1] - unknown)
        )
        return Window(
            self.clock,
            history.first_step,
            values=compress(y),
            zero_runs=zero_runs,
            effects=effects,
            parts=list(parts.values()),
            regressors=regression.standardised(regressors),
            dispersion=found.dispersion,
            variances=variances,
        )

    def _states(self, window: Window, rows: Rows, origins: Tensor) -> Tensor:
        start = self.refit.step - window.first_step
        _, shown = window.filter(self.refit.estimates.state[rows], start, origins, self.backend)
        first = self.first_levels[rows, None, None, None] * (shown[..., at.SEEN, None] == 0)
        field(shown, at.LEVEL).add_(first)
        return shown

    def _last_origins(self, count: int) -> Tensor:
        steps = self.history.y.shape[1]
        return torch.arange(steps - count + 1, steps + 1, device=self.first_levels.device)

    def _predictive(
        self, window: Window, origins: Tensor, leads: Tensor, ahead: Outlook, excess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The knots, and the chance of a zero beside them, where no run of zeros goes on."""
        knots, unit = knots_of(ahead.centre, ahead.poisson, excess, self.refit.pooled.form)
        if (network := self.refit.network) and self.pulse is not None:
            # It was judged on started series, and up to the scored horizon.
            fading = (self.clock.horizon / (leads.double() + 1)).clamp(max=1)
            seen = features(window, origins, leads, ahead, excess, self.pulse)
            knots = network.corrected(knots, unit, seen, fading * (ahead.seen > at.UNSCORED))
        variances = window.variances[:, origins[:, None] + leads]
        return widened(knots, ahead.centre, ahead.poisson, excess, variances), torch.zeros_like(
            excess
        )

    def _predict(self, rows: Rows, window: Window, origins: Tensor, leads: Tensor) -> Prediction:
        """Of one origin or of one lead, so that the distributions are [series, time]."""
        pooled, shown = self.refit.pooled, self._states(window, rows, origins)
        ahead = outlook(window, shown, origins, leads, pooled.preferences)
        excess = ahead.excess(pooled.calibration)
        knots, zero = self._predictive(window, origins, leads, ahead, excess)

        last, gap = (one[:, origins - 1, None] for one in last_counts(self.history.y[rows]))
        floor = last.nan_to_num() + (gap * ~last.isnan() * expand(ahead.centre[..., :1])).round()
        floor = (floor * self.refit.estimates.totals[rows, None, None]).expand_as(excess)
        zero = zero + (1 - zero) * chance_of_zero(window.zero_runs, self.clock, origins, leads)
        return Prediction(
            KnotMarginals(knots.flatten(1, 2), zero.flatten(1), floor.flatten(1)),
            Response(*(one[:, -1] for one in ahead.response)),
            loadings(self.shocks[rows], ahead, excess).flatten(2),
        )

    def find_pulse(self, processes: ProcessGroup, steps: int) -> Tensor | None:
        """Of the panel's sample: before each of the last steps; or with none, after the last."""
        if self.refit.network is None:
            return None
        origins = self._last_origins(max(steps, 1)) - min(steps, 1)
        (rows,) = self.refit.estimates.sampled.nonzero(as_tuple=True)
        sums = self.first_levels.new_zeros(2, len(origins), PULSE_SUMS)
        if len(rows):
            sums = pulse_sums(self._window(rows, 0, steps), origins)
        return pulse_of(processes.total(sums))

    def ahead(self, rows: Rows, horizon: int) -> Prediction:
        origins = self._last_origins(1)
        leads = torch.arange(horizon, device=origins.device)[None]
        return self._predict(rows, self._window(rows, horizon), origins, leads)

    def one_step(self, rows: Rows, steps: int) -> KnotMarginals:
        """Of each of the last steps, given those before it."""
        origins = self._last_origins(steps) - 1
        return self._predict(
            rows, self._window(rows, 0, steps), origins, 0 * origins[:, None]
        ).predictives

    def weights(self, rows: Rows) -> Tensor:
        shown = self._states(self._window(rows, 0), rows, self._last_origins(1))
        return usual_weights(shown, self.clock.horizon, self.refit.pooled.preferences)[:, 0]

    def drift(self, rows: Rows, horizon: int) -> tuple[Tensor, Tensor]:
        """[series, 1] the weight on the optional cycles; [series, lead] levels, over the first."""
        shown = self._states(self._window(rows, 0), rows, self._last_origins(1))
        weights = usual_weights(shown, self.clock.horizon, self.refit.pooled.preferences)
        leads = torch.arange(max(horizon, 1), device=shown.device)[None]
        levels = levels_ahead(shown, leads)[:, 0].flatten(-2).clamp(0, at.MAX_LEVEL)
        levels = expand((weights * levels).sum(-1)) + 1e-6
        return weights.unflatten(-1, (VARIANTS, -1))[..., -1, :].sum(-1), levels / levels[:, :1]
