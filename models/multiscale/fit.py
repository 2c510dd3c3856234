"""A fitted multi-scale model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.dglm.sampled.definition import Weighed
from gputensor.kernels.dglm.types import Predictive
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Moments, Stretch
from gputensor.models.dglm.passes import judge_intervals, lengthened
from gputensor.models.execution.chunks import chunk_cells, row_chunks
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.filter_fit import Horizon, MethodFit
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import one_of
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.lagged import spread_draws
from gputensor.models.inputs.observations import as_tensor
from gputensor.models.multiscale.aggregate import root
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.ensemble import Bank
from gputensor.models.multiscale.family import Family
from gputensor.models.predictions import calibration
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.predictions.marginals import Marginals, unchecked
from gputensor.models.storage.stored_fit import Saved

# A factor is on the log scale, where more than this overflows.
_MAX_FACTOR = 100.0
_CHECKED_SERIES = 16


def read_samples(given: Any, groups: Groups, steps: int, width: int | None) -> Tensor:
    """[source, sample, time, factor]"""
    samples = as_tensor("factor_samples", given, groups.sources.device)
    sources = len(groups.members)
    shape = list(samples.shape)
    if samples.ndim in (2, 3):
        samples = samples.reshape(len(samples), 1, *samples.shape[1:], *[1][: 3 - samples.ndim])
    fits = samples.ndim == 4 and samples.shape[1] in (1, sources) and samples.shape[2] == steps
    if not fits or not samples.numel() or width not in (None, samples.shape[3]):
        raise InputError(
            f"factor_samples has the shape {shape}, but must be [sample, time], [sample, time, "
            f"factor] or [sample, group, time, factor], with {sources} group(s), {steps} steps"
            + (f" and {width} factor(s)" if width else "")
        )
    if not (samples.abs() <= _MAX_FACTOR).all():
        raise InputError(
            f"factor_samples must be log-scale effects within ±{_MAX_FACTOR:g}, not NaN"
        )
    return samples.transpose(0, 1).expand(sources, -1, -1, -1).clone()


@dataclass(frozen=True, eq=False, repr=False)
class MultiScaleBank(Bank):
    """One family of one filter."""

    history: Mapping[str, Tensor] | None  # by part: [series, time, mean or variance, factor]

    @property
    def family(self) -> Family:
        return self.families[0]

    def _weights(self) -> Tensor:
        return self.totals.new_ones(self.series, 1)

    @property
    def width(self) -> int:
        where = self.family.parts["count"].layout.loading_states
        return where.stop - where.start

    def own_samples(self, given: Any, steps: int) -> Tensor | None:
        if given is not None and self.aggregate is not None:
            raise InputError("the fit was made without factor_samples")
        if given is None and self.aggregate is None:
            raise InputError(
                f"the fit was made with factor_samples; pass them for these {steps} steps"
            )
        return None if given is None else read_samples(given, self.groups, steps, self.width)

    def _by_moments(self, stretch: Stretch, series: Tensor, priors: bool) -> Weighed:
        """In the form of the sampled update, with one sample."""
        family, backend = self.family.take(series), self.options.backend
        filtered = family.filter(stretch, series, backend, keep_posteriors=priors, before=True)
        parts = filtered.values()
        widest, moments = max(one.state.mean.shape[1] for one in parts), []
        for mean, covariance, _ in (one.posteriors for one in parts):
            both = torch.stack([mean, covariance.diagonal(0, 2, 3)], 2)
            moments.append(torch.nn.functional.pad(both, (0, widest - mean.shape[2])))
        predictives = torch.stack([torch.stack(one.predictives, 2) for one in parts], 2)
        return Weighed([one.state for one in parts], predictives[:, None], torch.stack(moments, 2))

    def _samples(self, stretch: Stretch) -> Tensor:
        """[sample, source, time, factor]. A stream for each step makes updates equal a fit."""
        assert stretch.factors is not None
        (means, covariance, _), options = stretch.factors, self.options
        like = means.new_empty(means.shape[1], len(means), self.model.samples, self.width)
        noise = draws.normal(like, options.rng(options.seed_for(None), stretch.first_step))
        return means + (noise.transpose(0, 1) @ root(covariance)).permute(2, 0, 1, 3)

    def _weigh(
        self, stretch: Stretch, own: Tensor | None, rows: slice, predictives: bool
    ) -> Weighed:
        series, priors = self.index(rows), self.history is not None and not predictives
        if self.model.update == "moments":
            return self._by_moments(stretch, series, priors)
        family, options, pieces = self.family.take(series), self.options, []
        # The torch definition's draws depend on their neighbours, so it takes the steps singly.
        per_step = len(self.groups.members) * self.model.samples * self.width
        cells = per_step if options.fused else chunk_cells(options.device)
        for steps in row_chunks(stretch.batch.steps, cells, options.device):
            some = stretch.during(steps)
            samples = self._samples(some) if own is None else own[:, :, steps].transpose(0, 1)
            keep = {"keep_predictives": predictives, "keep_priors": priors}
            pieces.append(family.filter_sampled(some, series, samples, options.backend, **keep))
            family = family.with_states(pieces[-1].states)
        states, each_predictive, each_priors = zip(*pieces, strict=True)
        return Weighed(states[-1], torch.cat(each_predictive, 2), torch.cat(each_priors, 1))

    def _copies(self, own: Tensor | None) -> int:
        """The rows that the update makes of each series."""
        if self.model.update == "moments":
            return self.family.numbers_per_row if self.history else 1
        return self.model.samples if own is None else own.shape[1]

    def advance(self, batch: Batch, own: Tensor | None, progress: Progress) -> Self:
        aggregate, stretch = self.stretch(batch, own)
        history = lengthened(self.history, batch.steps)
        after = replace(self.advanced(aggregate, batch.y), history=history)
        chunks = self.chunks(batch.steps, self._copies(own))
        for rows in tracked(chunks, progress, "filtering", batch.y.device):
            weighed = self._weigh(stretch, own, rows, predictives=False)
            after.store(rows, [weighed.states])
            if history:
                for index, (name, part) in enumerate(self.family.parts.items()):
                    kept = weighed.priors[:, :, index, :, part.layout.loading_states]
                    history[name][rows, self.steps :] = kept
        return after.exchanged()

    def _join(self, fields: Tensor) -> Marginals:
        """fields: [part, field of Predictive, ...]"""
        pairs = zip(self.family.parts, fields, strict=True)
        return mixture.join({name: Predictive(*values) for name, values in pairs})

    def one_step(self, batch: Batch, factor_samples: Any) -> Blend:
        own = self.own_samples(factor_samples, batch.steps)
        _, stretch = self.stretch(batch.map(torch.clone), own)

        def mix(rows: slice) -> Mix:
            fields = self._weigh(stretch, own, rows, predictives=True).predictives
            weights = batch.y.new_full((fields.shape[1], 1, 1), 1 / fields.shape[1])
            return Mix([self._join(fields.permute(3, 4, 1, 0, 2))], weights)

        return Blend(mix, self.chunks(batch.steps, 4 * self._copies(own)), stretch.batch.y)

    def check_intervals(self, batch: Batch, own: Tensor | None) -> None:
        """Of a bank before any data: filter the first series, and judge their last predictives."""
        y, (_, stretch) = batch.y, self.stretch(batch, own)
        rows = slice(0, min(len(y), _CHECKED_SERIES))
        fields = self._weigh(stretch, own, rows, predictives=True).predictives
        used = spread_draws(fields.shape[1], calibration.REPLICATES, y.device)
        predictive = self._join(fields[:, used, -calibration.STEPS :].permute(3, 4, 0, 2, 1))
        rng = Rng(0, y.device, backend="torch")
        drawn = unchecked(predictive).draw(1, rng)[0]
        pits = calibration.pits_among(y[rows, -calibration.STEPS :], drawn, rng)
        series = self.options.first_row + torch.arange(rows.stop, device=y.device)
        judge_intervals("MultiScale", self.family.parts, y[rows], pits, series)

    def saved(self) -> Saved:
        header, tensors = super().saved()
        header["own_factors"] = None if self.aggregate else self.width
        history = {f"{name}.history": kept for name, kept in (self.history or {}).items()}
        return header, tensors | history


class MultiScaleFit(MethodFit):
    """A fit of `MultiScale`, from which to `forecast`, and which `update` continues.

    If the fit was given `factor_samples`, every method needs those of its own steps.
    """

    _method: MultiScaleBank

    def update(
        self,
        y: Any,
        *,
        regressors: Any = None,
        factor_samples: Any = None,
        progress: Progress = False,
    ) -> "MultiScaleFit":
        """The fit on the series continued by y [series, time]; the same as fitting them whole."""
        batch = self._read(y, regressors)
        own = self._method.own_samples(factor_samples, batch.steps)
        return MultiScaleFit(self._method.advance(batch, own, progress))

    def one_step(self, y: Any, *, regressors: Any = None, factor_samples: Any = None) -> Marginals:
        """The distribution of each step of a continuation y, given all before it."""
        return self._method.one_step(self._read(y, regressors), factor_samples)

    def log_prob(self, y: Any, *, regressors: Any = None, factor_samples: Any = None) -> Tensor:
        """The log probability of each count in y, given all the counts before it.

        y [series, time] continues the fitted series. The result has its shape, and NaN where it
        has.
        """
        predictive = self._method.one_step(self._read(y, regressors), factor_samples)
        return predictive.log_prob(predictive.y).to(self._options.dtype)

    def marginals(
        self, horizon: Horizon, *, regressors: Any = None, factor_samples: Any = None
    ) -> Marginals:
        """The marginal of each of the next steps, from the factors' means and variances."""
        future = self._read_future(horizon, regressors)
        own = self._method.own_samples(factor_samples, future.steps)
        return self._method.marginals(future, own)

    def forecast(
        self,
        horizon: Horizon,
        *,
        samples: int = 1000,
        seed: int | None = None,
        regressors: Any = None,
        factor_samples: Any = None,
        progress: Progress = False,
    ) -> Forecast:
        """Joint paths. Within a sample, all series of a group see one path of its factors."""
        seed = self._options.seed_for(seed)
        future = self._read_future(horizon, regressors, samples)
        steps, samples = check_size(future.steps, samples)
        own = self._method.own_samples(factor_samples, steps)
        if own is not None:
            own = own[:, spread_draws(own.shape[1], samples, own.device)]
        return self._method.forecast(future, samples, seed, progress, own)

    def loadings(self, *, part: str = "count") -> Moments:
        """β before each step: [series, time, factor]. The last step is the next one.

        Without `keep_loadings`, it is the only one.
        """
        one_of("part", part, self._method.family.parts)
        own = self._method.family.parts[part]
        moments = torch.stack([own.state.mean, own.state.covariance.diagonal(0, 1, 2)], 1)
        earlier = [self._method.history[part]] if self._method.history else []
        both = torch.cat([*earlier, moments[:, None, :, own.layout.loading_states]], 1)
        return Moments(*both.to(self._options.dtype).unbind(2))
