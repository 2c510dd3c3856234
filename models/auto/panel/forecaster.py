"""The method "panel", which is Auto's default.

A fit is its last review and the steps since. An update only adds steps, until a review is due.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.layout import SHOWN, WIDTH
from gputensor.kernels.auto.paths.definition import error_scores
from gputensor.kernels.auto.scale import compress
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.filters.bank import FILTERS, VARIANTS
from gputensor.models.auto.filters.shocks import Shocks, lasting
from gputensor.models.auto.laws.law import (
    TOTAL_SAMPLES,
    KnotLaws,
    Prediction,
    draw_counts,
    law_of_samples,
)
from gputensor.models.auto.panel.findings import Findings
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.panel.predicting import Predictor
from gputensor.models.auto.panel.review import Review, memberships_of, review_history
from gputensor.models.auto.panel.storage import decode, encode, layers_in
from gputensor.models.auto.screening.totals import find_totals, increments
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.inputs.batch import HOLIDAYS, Batch
from gputensor.models.inputs.checks import set_fields
from gputensor.models.inputs.groups import Groups, read_groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.ensemble import find_stand_ins
from gputensor.models.multiscale.settings import seasons_of
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.memory import require_memory
from gputensor.models.running.progress import Progress, reporting, tracked
from gputensor.models.storage.stored_fit import Saved

# The network is trained again once the steps since are this share of those that it saw.
_RETRAINING = 1 / 8
# The series' own surprises are a forecast's first launch, and the shared shocks its second.
_SHOCK_LAUNCH = 1
# The numbers that working out one law holds at once, in its largest arrays.
_PER_LAW = 128
_FEW_SERIES, _FEW_STEPS = 4, 128


def clock_of(model: Any, layers: Iterable[str]) -> Clock:
    periods = tuple(sorted({season.period for season in seasons_of(model)}))
    return Clock(periods, model.first_day, HOLIDAYS in layers)


def _filtering_backend(options: RunOptions, y: Tensor) -> Backend:
    """For a few short series, loading the fused filter would take longer than it saves."""
    brief = len(y) <= _FEW_SERIES and y.shape[1] <= _FEW_STEPS and options.team.size == 1
    return (
        "torch"
        if brief and y.device.type == "cpu" and options.backend == "auto"
        else options.backend
    )


def running_totals(model: Any, y: Tensor, options: RunOptions, before: Review | None) -> Tensor:
    if model.cumulative is not None:
        return torch.full((len(y),), model.cumulative, device=y.device)
    totals = find_totals(y, options.team)
    found = sum(options.team.collect(int(totals.sum())))
    if found and not any(options.team.collect(bool(before and before.findings.totals.any()))):
        logger.warning(
            "%s series hardly ever fall, so they are forecast as running totals, through their "
            "increments; if they can fall, set cumulative=False",
            f"{found:,}",
        )
    return totals


def _reviewed(
    model: Any,
    options: RunOptions,
    groups: Groups,
    history: History,
    before: Review | None,
    progress: Progress,
) -> Review:
    clock = clock_of(model, history.events)
    step = clock.last_review(history.steps)
    if before is not None and before.step == step:
        with reporting(progress, "filtering") as report:
            report(1, 1)
        return before
    read = history.between(step - clock.window, step)
    steps, kept = read.y.shape[1], None
    if model.network and before is not None and before.cycles == cycles_of(clock, steps):
        kept = before if step - before.trained < _RETRAINING * steps else None
    totals = running_totals(model, read.y, options, before)
    training = model.network and kept is None
    with torch.inference_mode(False):  # the caller's may be on, and a review takes gradients
        review = review_history(
            read,
            totals,
            clock,
            groups,
            replace(options, backend=_filtering_backend(options, read.y)),
            progress,
            training=training,
            amounts=bool(model.amounts),
        )
    return review if kept is None else replace(review, network=kept.network, trained=kept.trained)


@dataclass(frozen=True, eq=False)
class PanelForecaster:
    model: Any
    options: RunOptions
    groups: Groups
    history: History  # from the first step that the review read
    review: Review
    # For totals: the groups with those whose totals are asked, which share shocks too.
    shocked: Groups | None = None
    _first_levels: Tensor = field(init=False)
    _memberships: Tensor = field(init=False)  # [series, level] of the groups that share shocks
    _shocks: Shocks = field(init=False)
    _pulse: Tensor | None = field(init=False, default=None)

    candidates = FILTERS
    predictor_type = Predictor

    def __post_init__(self) -> None:
        """A series with no count starts as the median one of its group. A team exchanges that now,
        as one process alone may ask for it later.
        """
        team, last = self.options.team, self.history.y[:, -4 * self.clock.reach :]
        y = increments(last, self.review.findings.totals)
        tallies = team.join(torch.stack([y.nansum(1), (~y.isnan()).sum(1)], 1))
        chosen = find_stand_ins(tallies, team.join(self.groups.sources))
        total, count = tallies[chosen[self.options.first_row :][: len(y)]].T
        set_fields(self, _first_levels=compress((total / count).nan_to_num(1.0)))
        groups, errors = self.shocked or self.groups, self.review.lessons.errors
        memberships = memberships_of(groups)[groups.sources]
        sample = team.join(memberships[self.review.findings.sampled])
        if len(sample) != len(errors.errors):
            raise InputError("the past errors are not those of the sampled series")
        set_fields(self, _memberships=memberships, _shocks=errors.shocks(sample, groups.total + 1))
        set_fields(self, _pulse=self._predictor(self._recent).find_pulse(team, 0))

    def with_shocks(self, groupings: Mapping[str, Any]) -> Self:
        """With the same laws, but paths that share shocks within these groups too."""
        own = (
            dict(enumerate(self.groups.members[self.groups.sources].T))
            if self.groups.total > 1
            else {}
        )
        named = {f"group {place}": one for place, one in own.items()} | {
            f"total {name}": one for name, one in groupings.items()
        }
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
        before: Review | None,
        progress: Progress,
    ) -> Self:
        options.team.require_same("their steps", history.steps)
        clock, (series, steps) = clock_of(model, history.events), history.y.shape
        size = 8 * series * (2 * min(steps, clock.window) + 2 * VARIANTS * WIDTH)
        require_memory("this fit", {"the history: use fewer series": size}, options.device)
        review = _reviewed(model, options, groups, history, before, progress)
        history = history.between(review.step - clock.window, history.steps)
        return cls(model, options, groups, history if before else history.copied(), review)

    def advance(self, batch: Batch, progress: Progress) -> Self:
        whole = self.history.continued(batch)
        return self._of_history(self.model, self.options, self.groups, whole, self.review, progress)

    def widened(self, groups: Groups, places: Tensor) -> Self:
        """With more series, which have no counts. places: where the old ones are among all."""
        series, old = len(groups.sources), self.review.findings
        findings = Findings(*(one.new_zeros(series, *one.shape[1:]) for one in old))
        findings.put(places, old)
        findings.adopt_newcomers(groups, self.options.team)
        review = replace(self.review, findings=findings)
        history = self.history.widened(series, places)
        return type(self)(self.model, self.options, groups, history, review)

    @property
    def _recent(self) -> History:
        return self.history.between(self.review.step - self.clock.lookback, self.steps)

    def _predictor(self, history: History) -> Predictor:
        """history: the recent steps, and any that follow them."""
        levels = torch.arange(self._memberships.shape[1], device=self.options.device)
        shocks = self._shocks.variances[levels, self._memberships]
        return self.predictor_type(
            self.clock,
            self.review,
            history,
            self._first_levels,
            shocks,
            _filtering_backend(self.options, self.history.y),
            self._pulse,
        )

    def _chunks(self, per_series: int) -> list[slice]:
        past = min(self.history.y.shape[1], self.clock.lookback)
        return row_chunks(self.series, max(per_series, 8 * past), self.options.device)

    def _laws(self, of_rows: Callable[[slice], KnotLaws], steps: int, each: int) -> KnotLaws:
        needs = {"the laws: use fewer series or steps": 400 * self.series * steps}
        require_memory("this forecast", needs, self.options.device)
        parts = [of_rows(rows) for rows in self._chunks(steps * each)]
        fields = zip(*((one.knots, one.zero, one.floor) for one in parts), strict=True)
        return KnotLaws(*map(torch.cat, fields))

    def weights(self) -> Tensor:
        predictor = self._predictor(self._recent)
        return torch.cat([predictor.weights(rows) for rows in self._chunks(VARIANTS * SHOWN)])

    def drift(self, rows: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
        """As `Predictor.drift`."""
        predictor = self._predictor(self._recent)
        chunks = row_chunks(
            len(rows), max(_PER_LAW * horizon, 8 * self.clock.lookback), self.options.device
        )
        beliefs, levels = zip(
            *(predictor.drift(rows[some], horizon) for some in chunks), strict=True
        )
        return torch.cat(beliefs), torch.cat(levels)

    def one_step(self, batch: Batch) -> KnotLaws:
        predictor, steps = self._predictor(self._recent.continued(batch)), batch.steps
        predictor = replace(predictor, pulse=predictor.find_pulse(self.options.team, steps))
        return self._laws(lambda rows: predictor.one_step(rows, steps), steps, VARIANTS * SHOWN)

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
            counts = draw_counts(prediction, shocks, self._memberships[rows], rng)
            (totals,) = self.review.findings.totals[rows].nonzero(as_tuple=True)
            counts[totals] = counts[totals].cumsum(1)
            return counts

        return draw

    def _laws_ahead(self, future: Batch) -> tuple[Callable[[slice], KnotLaws], int]:
        """Those of some series, and the numbers that each law takes to work out."""
        predictor, horizon = self._predictor(self._recent.looking_to(future)), future.steps
        if horizon == 1 or not self.review.findings.totals.any():
            return lambda rows: predictor.ahead(rows, horizon).laws, _PER_LAW
        draw = self._drawing((horizon, TOTAL_SAMPLES), 0)

        def with_sums(rows: slice) -> KnotLaws:
            prediction, totals = predictor.ahead(rows, horizon), self.review.findings.totals[rows]
            laws, sums = prediction.laws, draw(prediction, rows)[totals, 1:]
            laws.knots[totals, 1:], laws.zero[totals, 1:] = law_of_samples(sums)
            return laws

        return with_sums, TOTAL_SAMPLES

    def marginals(self, future: Batch) -> KnotLaws:
        of_rows, each = self._laws_ahead(future)
        return self._laws(of_rows, future.steps, each)

    def marginal_chunks(self, future: Batch, progress: Progress) -> Iterator[KnotLaws]:
        of_rows, each = self._laws_ahead(future)
        chunks = self._chunks(future.steps * each)
        return map(of_rows, tracked(chunks, progress, "forecasting", self.options.device))

    def drawer(self, future: Batch, samples: int, seed: int) -> Callable[[slice], Tensor]:
        """A function that gives [sample, series, lead] counts."""
        horizon, draw = future.steps, self._drawing((future.steps, samples), seed)
        predictor = self._predictor(self._recent.looking_to(future))

        def paths(rows: slice) -> Tensor:
            prediction = predictor.ahead(rows, horizon)
            return draw(prediction, rows).add_(prediction.laws.floor[..., None]).permute(2, 0, 1)

        return paths

    def path_chunks(self, horizon: int, samples: int) -> list[slice]:
        return self._chunks(horizon * max(samples, _PER_LAW))

    def forecast(self, future: Batch, samples: int, seed: int, progress: Progress) -> Forecast:
        paths, options = self.drawer(future, samples, seed), self.options
        shape, chunks = (samples, *future.y.shape), self.path_chunks(future.steps, samples)
        return drawn_forecast(
            lambda rows: paths(rows).to(options.dtype), shape, chunks, options.device, progress
        )

    def saved(self) -> Saved:
        return encode(self.groups, self.history, self.review, self.options.team)

    @classmethod
    def restore(cls, model: Any, options: RunOptions, saved: Saved) -> Self:
        return cls(
            model, options, *decode(saved, clock_of(model, layers_in(saved[0])), options.device)
        )
