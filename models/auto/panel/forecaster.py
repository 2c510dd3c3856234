"""The method "panel", which is Auto's default.

A fit is its last refit and the steps since. An update only adds steps, until a refit is due.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import PARTS, SNAPSHOT_PARTS
from gputensor.kernels.auto.paths.definition import error_scores
from gputensor.kernels.auto.scale import compress
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import FILTERS
from gputensor.models.auto.filters.shocks import Shocks, lasting
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.panel.prediction import Prediction, Predictor
from gputensor.models.auto.panel.refit import Refit, memberships_of, refit_history
from gputensor.models.auto.panel.storage import decode_history, decode_refit, encode, layers_in
from gputensor.models.auto.pool.marginals import PER_MARGINAL, TOTAL_SAMPLES, PoolMarginals
from gputensor.models.auto.pool.members import NAMES
from gputensor.models.auto.pool.stacking import weights_at
from gputensor.models.auto.screening.totals import find_totals, increments
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress, reporting, tracked
from gputensor.models.inputs.batch import HOLIDAYS, Batch
from gputensor.models.inputs.checks import set_fields
from gputensor.models.inputs.groups import Groups, read_groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.ensemble import find_stand_ins
from gputensor.models.multiscale.settings import seasons_of
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.storage.stored_fit import Saved

# The series' own surprises are a forecast's first launch, and the shared shocks its second.
_SHOCK_LAUNCH = 1
_PER_SNAPSHOT = sum(SNAPSHOT_PARTS) * len(FILTERS)
_FEW_SERIES, _FEW_STEPS = 4, 128
_OUTSIDE = (
    "in %s series, a future value of %r is outside its past range; its effect is extended by at "
    "most the width of that range, and the intervals are wider"
)
_CONSTANT = "in %s series, %r has never varied, so the effect of its new values is left out"


def clock_of(model: Any, layers: Iterable[str]) -> Clock:
    periods = tuple(sorted({season.period for season in seasons_of(model)}))
    return Clock(periods, model.first_day, HOLIDAYS in layers)


def _filtering_backend(options: RunOptions, y: Tensor) -> Backend:
    """For a few short series, loading the fused filter would take longer than it saves."""
    brief = len(y) <= _FEW_SERIES and y.shape[1] <= _FEW_STEPS and options.processes.size == 1
    brief = brief and y.device.type == "cpu" and options.backend == "auto"
    return "torch" if brief else options.backend


def running_totals(model: Any, y: Tensor, options: RunOptions, before: Refit | None) -> Tensor:
    if model.cumulative is not None:
        return torch.full((len(y),), model.cumulative, device=y.device)
    totals = find_totals(y, options.processes)
    found = sum(options.processes.collect(int(totals.sum())))
    if found and not any(options.processes.collect(bool(before and before.estimates.totals.any()))):
        logger.warning(
            "%s series hardly ever fall, so they are forecast as running totals, through their "
            "increments; if they can fall, set cumulative=False",
            f"{found:,}",
        )
    return totals


def _refitted(
    model: Any,
    options: RunOptions,
    groups: Groups,
    history: History,
    before: Refit | None,
    progress: Progress,
) -> Refit:
    clock = clock_of(model, history.events)
    step = clock.last_refit(history.steps)
    if before is not None and before.step == step:
        with reporting(progress, "filtering") as report:
            report(1, 1)
        return before
    read = history.between(step - clock.window, step)
    totals = running_totals(model, read.y, options, before)
    options = replace(options, backend=_filtering_backend(options, read.y))
    with torch.inference_mode(False):  # the caller's may be on, and a refit takes gradients
        return refit_history(
            read, totals, clock, groups, options, progress, model=model, before=before
        )


@dataclass(frozen=True, eq=False)
class PanelForecaster:
    model: Any
    options: RunOptions
    groups: Groups
    history: History  # from the first step that the refit read
    refit: Refit
    # For totals: the groups with those whose totals are asked, which share shocks too.
    shocked: Groups | None = None
    _first_levels: Tensor = field(init=False)
    _memberships: Tensor = field(init=False)  # [series, level] of the groups that share shocks
    _shocks: Shocks = field(init=False)
    _pulse: Tensor | None = field(init=False, default=None)

    candidates = FILTERS
    predictor_type = Predictor
    notes_ranges = True

    def __post_init__(self) -> None:
        """A series with no count starts as its group's median one. Processes exchange that now,
        as one process alone may ask for it later.
        """
        processes, last = self.options.processes, self.history.y[:, -4 * self.clock.horizon :]
        y = increments(last, self.refit.estimates.totals)
        tallies = processes.join(torch.stack([y.nansum(1), (~y.isnan()).sum(1)], 1))
        chosen = find_stand_ins(tallies, processes.join(self.groups.sources))
        total, count = tallies[chosen[self.options.first_row :][: len(y)]].T
        set_fields(self, _first_levels=compress((total / count).nan_to_num(1.0)))
        groups, errors = self.shocked or self.groups, self.refit.common.pooled.errors
        memberships = memberships_of(groups)[groups.sources]
        sample = processes.join(memberships[self.refit.estimates.sampled])
        if len(sample) != len(errors.errors):
            raise InputError("the past errors are not those of the sampled series")
        set_fields(self, _memberships=memberships, _shocks=errors.shocks(sample, groups.total + 1))
        set_fields(self, _pulse=self._predictor(self._recent).find_pulse(processes, 0))

    def with_shocks(self, groupings: Mapping[str, Any]) -> Self:
        """With the same distributions, but paths that share shocks within these groups too."""
        own = self.groups.members[self.groups.sources].T if self.groups.total > 1 else ()
        named = {f"group {position}": one for position, one in enumerate(own)}
        named |= {f"total {name}": one for name, one in groupings.items()}
        return replace(self, shocked=read_groups(named, self.series, self.options))

    @property
    def clock(self) -> Clock:
        return clock_of(self.model, self.history.events)

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.history.regressor_names

    @property
    def series(self) -> int:
        return len(self.history.y)

    @property
    def steps(self) -> int:
        return self.history.steps

    @classmethod
    def fit(
        cls, model: Any, options: RunOptions, groups: Groups, batch: Batch, progress: Progress
    ) -> Self:
        return cls._of_history(model, options, groups, History.of(batch), None, progress)

    @classmethod
    def _of_history(
        cls,
        model: Any,
        options: RunOptions,
        groups: Groups,
        history: History,
        before: Refit | None,
        progress: Progress,
    ) -> Self:
        options.processes.require_same("their steps", history.steps)
        clock, (series, steps) = clock_of(model, history.events), history.y.shape
        size = 8 * series * (2 * min(steps, clock.window) + 2 * sum(PARTS) * len(FILTERS))
        require_memory("this fit", {"the history: use fewer series": size}, options.device)
        refit = _refitted(model, options, groups, history, before, progress)
        history = history.between(refit.step - clock.window, history.steps)
        return cls(model, options, groups, history if before else history.copied(), refit)

    def advance(self, batch: Batch, progress: Progress) -> Self:
        whole = self.history.continued(batch)
        return self._of_history(self.model, self.options, self.groups, whole, self.refit, progress)

    def widened(self, groups: Groups, positions: Tensor) -> Self:
        """With more series, which have no counts. positions: where the old ones are among all."""
        series, old = len(groups.sources), self.refit.estimates
        estimates = map_tensors(lambda one: one.new_zeros(series, *one.shape[1:]), old)
        estimates.put(positions, old)
        estimates.adopt_newcomers(groups, self.options.processes)
        refit = replace(self.refit, estimates=estimates)
        history = self.history.widened(series, positions)
        return type(self)(self.model, self.options, groups, history, refit)

    @property
    def _recent(self) -> History:
        return self.history.between(self.refit.step - self.clock.lookback, self.steps)

    def _predictor(self, history: History) -> Predictor:
        """history: the recent steps, and any that follow them."""
        levels = torch.arange(self._memberships.shape[1], device=self.options.device)
        shocks = self._shocks.variances[levels, self._memberships]
        return self.predictor_type(
            self.clock,
            self.refit,
            history,
            self._first_levels,
            shocks,
            not self.model.amounts,
            _filtering_backend(self.options, self.history.y),
            self._pulse,
        )

    def _looking_to(self, future: Batch) -> Predictor:
        found = self.refit.estimates
        for position, name in enumerate(self.regressors if self.notes_ranges else ()):
            low, high = (one[:, position, None] for one in found.regression[:2])
            outside = (future.regressors[name] < low) | (future.regressors[name] > high)
            outside = outside.any(1) & found.started
            varied = found.regression.scales[:, position] > 0
            for rows, note in ((outside & varied, _OUTSIDE), (outside & ~varied, _CONSTANT)):
                if count := int(rows.sum()):
                    logger.warning(note, f"{count:,}", name)
        return self._predictor(self._recent.looking_to(future))

    def _chunks(self, per_series: int) -> list[slice]:
        past = min(self.history.y.shape[1], self.clock.lookback)
        return row_chunks(self.series, max(per_series, 8 * past), self.options.device)

    def _predictives(
        self, of_rows: Callable[[slice], PoolMarginals], steps: int, each: int
    ) -> PoolMarginals:
        needs = {"the distributions: use fewer series or steps": 1200 * self.series * steps}
        require_memory("this forecast", needs, self.options.device)
        return PoolMarginals.joined([of_rows(rows) for rows in self._chunks(steps * each)])

    def weights(self) -> Tensor:
        predictor = self._predictor(self._recent)
        return torch.cat([predictor.weights(rows) for rows in self._chunks(_PER_SNAPSHOT)])

    def member_weights(self) -> dict[str, Tensor]:
        horizon, refit = self.clock.horizon, self.refit
        middle = self._memberships.new_full((1, 1, 1), horizon // 2)
        weights = weights_at(middle, horizon, refit.common.weights, refit.estimates.leanings)
        named = dict(zip(NAMES, weights[:, 0, 0].T, strict=True))
        if self.refit.common.network is None:
            named["filters"] = named["filters"] + named.pop("network")
        return named

    def drift(self, rows: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
        """As `Predictor.drift`."""
        predictor = self._predictor(self._recent)
        size = max(PER_MARGINAL * horizon, 8 * self.clock.lookback)
        chunks = row_chunks(len(rows), size, self.options.device)
        beliefs, levels = zip(*(predictor.drift(rows[one], horizon) for one in chunks), strict=True)
        return torch.cat(beliefs), torch.cat(levels)

    def one_step(self, batch: Batch) -> PoolMarginals:
        predictor, steps = self._predictor(self._recent.continued(batch)), batch.steps
        predictor = replace(predictor, pulse=predictor.find_pulse(self.options.processes, steps))
        return self._predictives(lambda rows: predictor.one_step(rows, steps), steps, _PER_SNAPSHOT)

    def _drawing(self, shape: tuple[int, int], seed: int) -> Callable[[Prediction, slice], Tensor]:
        """A function that gives [series, lead, sample], with totals summed but not yet raised."""
        options = self.options
        like = self._first_levels.new_empty(1).expand(self._shocks.variances.shape[1], *shape)
        needs = {"the shared shocks: use fewer samples or groups": 16 * like.numel()}
        require_memory("this forecast", needs, options.device)
        shock_rng = options.rng(seed, first_launch=_SHOCK_LAUNCH)
        persistences = like.new_zeros(len(like))
        persistences[self._memberships] = self._shocks.persistences
        shocks = error_scores(lasting(persistences), like, shock_rng)

        def draw(prediction: Prediction, rows: slice) -> Tensor:
            rng = options.rng(seed, options.first_row + rows.start)
            counts = prediction.draw(shocks, self._memberships[rows], rng)
            (totals,) = self.refit.estimates.totals[rows].nonzero(as_tuple=True)
            counts[totals] = counts[totals].cumsum(1)
            return counts

        return draw

    def _predictives_ahead(self, future: Batch) -> tuple[Callable[[slice], PoolMarginals], int]:
        """Those of some series, and the numbers that each distribution takes to work out."""
        predictor, horizon = self._looking_to(future), future.steps
        if horizon == 1 or not self.refit.estimates.totals.any():
            return lambda rows: predictor.ahead(rows, horizon).marginals, PER_MARGINAL
        draw = self._drawing((horizon, TOTAL_SAMPLES), 0)

        def with_sums(rows: slice) -> PoolMarginals:
            prediction, totals = predictor.ahead(rows, horizon), self.refit.estimates.totals[rows]
            return prediction.marginals.with_sums(totals, draw(prediction, rows)[totals])

        return with_sums, TOTAL_SAMPLES

    def marginals(self, future: Batch) -> PoolMarginals:
        of_rows, each = self._predictives_ahead(future)
        return self._predictives(of_rows, future.steps, each)

    def marginal_chunks(self, future: Batch, progress: Progress) -> Iterator[PoolMarginals]:
        of_rows, each = self._predictives_ahead(future)
        chunks = self._chunks(future.steps * each)
        return map(of_rows, tracked(chunks, progress, "forecasting", self.options.device))

    def drawer(self, future: Batch, samples: int, seed: int) -> Callable[[slice], Tensor]:
        """A function that gives [sample, series, lead] counts."""
        horizon, draw = future.steps, self._drawing((future.steps, samples), seed)
        predictor = self._looking_to(future)

        def paths(rows: slice) -> Tensor:
            prediction = predictor.ahead(rows, horizon)
            return draw(prediction, rows).add_(prediction.marginals.floor.mT).permute(2, 0, 1)

        return paths

    def path_chunks(self, horizon: int, samples: int) -> list[slice]:
        return self._chunks(horizon * max(samples, PER_MARGINAL))

    def forecast(self, future: Batch, samples: int, seed: int, progress: Progress) -> Forecast:
        paths, options = self.drawer(future, samples, seed), self.options
        shape, chunks = (samples, *future.y.shape), self.path_chunks(future.steps, samples)
        return drawn_forecast(
            lambda rows: paths(rows).to(options.dtype), shape, chunks, options.device, progress
        )

    def saved(self) -> Saved:
        return encode(self.groups, self.history, self.refit, self.options.processes)

    @classmethod
    def restore(cls, model: Any, options: RunOptions, saved: Saved) -> Self:
        clock = clock_of(model, layers_in(saved[0]))
        groups, history = decode_history(saved, clock)
        if saved[0].get("format_version") == 2:
            logger.warning(
                "this fit is from an earlier release, so it is fitted again from its counts by "
                "today's method, and its forecasts change; save it to do that only once"
            )
            return cls._of_history(model, options, groups, history, None, False)
        return cls(model, options, groups, history, decode_refit(saved, history, clock))
