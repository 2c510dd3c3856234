"""A dynamic model after some data: forecast from it, update it, read it or intervene on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.dglm.types import Predictive
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Moments, Part, Parts, Stretch, take_parts
from gputensor.models.dglm.passes import History, advance, predictive_passes
from gputensor.models.dglm.past import Past
from gputensor.models.dglm.prior import Prior
from gputensor.models.dglm.smoothing import smoothed_components, smoothed_gaps
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress
from gputensor.models.filter_fit import FilterFit, Horizon
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import PerSeries, per_series, spread_over_series
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import OwnModel
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
from gputensor.models.predictions.gaps import filled, read_levels
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.storage.file_format import prefixed
from gputensor.models.storage.stored_fit import Saved


def _part_name(parts: Parts, part: str | None) -> str:
    if part is not None and part not in parts:
        raise InputError(f"there is no part {part!r}; this model has {list(parts)}")
    return part or list(parts)[-1]


def parts_with_prior(parts: Parts, part: str | None, prior: Prior, step: int) -> dict[str, Part]:
    name = _part_name(parts, part)
    return {**parts, name: parts[name].with_prior(prior, step)}


@dataclass(frozen=True, eq=False, repr=False)
class DGLMFit(FilterFit):
    """A fit of a dynamic model, from which to `forecast`, and which `update` continues.

    It holds each series' state for the next step, and never changes: methods return new fits.

    Where a method takes `part`, a DCMM has "occurrence" and "count", and None means "count".
    """

    model: OwnModel
    steps: int
    _options: RunOptions
    _parts: Parts
    _regressors: tuple[str, ...]
    _history: History | None
    _past: Past | None

    def __repr__(self) -> str:
        return f"DGLMFit({type(self.model).__name__}, {self.series} series, {self.steps} steps)"

    @property
    def series(self) -> int:
        """The number of series that a forecast has."""
        return len(next(iter(self._parts.values())).state.mean)

    def update(self, y: Any, *, regressors: Any = None, progress: Progress = False) -> "DGLMFit":
        """The fit on the series continued by y [series, time]; the same as fitting them whole."""
        batch = self._read(y, regressors)
        stretch = Stretch(self.steps, batch)
        parts, history = advance(self._parts, self._history, stretch, self._options, progress)
        past, steps = self._past and self._past.continued(batch), self.steps + batch.steps
        return replace(self, steps=steps, _parts=parts, _history=history, _past=past)

    def log_prob(self, y: Any, *, regressors: Any = None) -> Tensor:
        """The log probability of each count in y, given all the counts before it.

        y [series, time] continues the fitted series. The result has its shape, and NaN where it
        has.
        """
        batch = self._read(y, regressors)
        passes = predictive_passes(self._parts, Stretch(self.steps, batch), self._options)
        scores = [mixture.join(predictives).log_prob(batch.y[rows]) for rows, predictives in passes]
        return torch.cat(scores).to(self._options.dtype)

    def one_step(self, y: Any, *, regressors: Any = None) -> Marginals:
        """The distribution of each step of a continuation y, given all before it."""
        return self._predictives(self._read(y, regressors))

    def marginals(self, horizon: Horizon, *, regressors: Any = None) -> Marginals:
        """The closed-form distribution of each of the next steps on its own, [series, horizon]."""
        return self._predictives(self._read_future(horizon, regressors))

    def _predictives(self, batch: Batch) -> Marginals:
        passes = list(predictive_passes(self._parts, Stretch(self.steps, batch), self._options))
        joined = {}
        for name in self._parts:
            fields = zip(*(predictives[name] for _, predictives in passes), strict=True)
            joined[name] = Predictive(*map(torch.cat, fields))
        return mixture.join(joined)

    def forecast(
        self,
        horizon: Horizon,
        *,
        samples: int = 1000,
        seed: int | None = None,
        regressors: Any = None,
        progress: Progress = False,
    ) -> Forecast:
        """Joint paths over the next steps. `regressors` holds their values over the horizon."""
        future = self._read_future(horizon, regressors, samples)
        steps, samples = check_size(future.steps, samples)
        options, seed = self._options, self._options.seed_for(seed)

        def draw(rows: slice) -> Tensor:
            rng = options.rng(seed, first_row=options.first_row + rows.start)
            ahead = Stretch(self.steps, future.take(rows))
            paths = mixture.simulate(take_parts(self._parts, rows), ahead, samples, rng)
            return paths.permute(2, 0, 1).to(options.dtype)

        # The torch definition holds a covariance for every path at once.
        square = 0 if options.fused else max(p.layout.states for p in self._parts.values()) ** 2
        chunks = row_chunks(self.series, samples * (steps + square), options.device)
        return drawn_forecast(draw, (samples, self.series, steps), chunks, options.device, progress)

    def components(self, *, part: str | None = None) -> dict[str, Moments]:
        """Each component after each step, on the linear predictor's scale.

        The keys are "level", "slope", each regressor's name (its coefficient) and names like
        "season_7" (its effect). The fit must have been made with `keep_components=True`.
        """
        name = _part_name(self._parts, part)
        if self._history is None:
            raise InputError("this fit kept no components; fit with keep_components=True")
        return self._by_term(name, self._history[name])

    def _by_term(self, part: str, moments: Tensor) -> dict[str, Moments]:
        return {
            term.name: Moments(*moments[:, :, index].to(self._options.dtype, copy=True).unbind(-1))
            for index, term in enumerate(self._parts[part].layout.terms)
        }

    def _kept_past(self) -> Past:
        if self._past is None:
            raise InputError("this fit kept no data; fit with keep_data=True")
        return self._past

    def smooth(self, *, part: str | None = None) -> dict[str, Moments]:
        """As `components`, with each step seen in the light of all the data, later ones too."""
        name, past = _part_name(self._parts, part), self._kept_past()
        return self._by_term(name, smoothed_components(past, name, self._options.backend))

    def impute(self, *, quantiles: float | Sequence[float] | None = None) -> Tensor:
        """y as [series, time], its missing cells replaced by their means given all the data.

        quantiles: replace them by these instead, as [level, ...]. One number adds no axis.
        """
        past = self._kept_past()
        values = smoothed_gaps(past, read_levels(quantiles), self._options.backend)
        return filled(past.y, values, quantiles).to(self._options.dtype)

    @property
    def dispersion(self) -> Tensor:
        """[series]: the random effect variance of the counts, as it is now learnt or was given."""
        main = self._parts[_part_name(self._parts, None)]
        return main.dispersion.to(self._options.dtype, copy=True)

    def _intervened(self, parts: Parts) -> "DGLMFit":
        return replace(self, _parts=parts, _past=self._past and self._past.restarted(parts))

    def prior(self, *, part: str | None = None) -> Prior:
        """The state's prior for the next step."""
        return self._parts[_part_name(self._parts, part)].prior(self.steps)

    def with_prior(self, prior: Prior, *, part: str | None = None) -> "DGLMFit":
        """Intervene by replacing the prior for the next step."""
        return self._intervened(parts_with_prior(self._parts, part, prior, self.steps))

    def intervene(
        self,
        component: str = "level",
        *,
        shift: PerSeries = 0.0,
        variance: PerSeries = 0.0,
        part: str | None = None,
    ) -> "DGLMFit":
        """Add to one component's prior mean and variance; either may differ by series.

        Both are on the linear predictor's scale: a shift of ln 2 doubles a Poisson rate.
        """

        def each(label: str, value: PerSeries, interval: str) -> Tensor:
            checked = per_series(label, value, interval)
            return spread_over_series(label, checked, self.series, self._options.device)

        name = _part_name(self._parts, part)
        shifts = each("shift", shift, "(-inf, inf)")
        nudged = self._parts[name].nudged(component, shifts, each("variance", variance, "[0, inf)"))
        return self._intervened({**self._parts, name: nudged})

    def _saved(self) -> Saved:
        details = {
            "steps": self.steps,
            "regressors": self._regressors,
            "own_priors": [name for name, p in self._parts.items() if not p.structure.automatic],
        }
        tensors = {f"{name}.history": kept for name, kept in (self._history or {}).items()}
        for name, part in self._parts.items():
            tensors |= part.saved(name)
        if self._past:
            details["past"], kept = self._past.saved()
            tensors |= prefixed("past", kept)
        return details, tensors
