"""A fitted multi-scale model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels import draws
from gputensor.kernels.dglm_filter import Filtered
from gputensor.kernels.errors import InputError
from gputensor.models.checks import one_of
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Factors, Moments
from gputensor.models.files import PathLike
from gputensor.models.forecast import Forecast, check_size
from gputensor.models.lagged import spread_draws
from gputensor.models.marginals import Marginals
from gputensor.models.multiscale.aggregate import Aggregate, root
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.ensemble import EnsembleFit
from gputensor.models.multiscale.family import Stretch, laws_of
from gputensor.models.multiscale.groups import Groups
from gputensor.models.multiscale.sampled_update import filter_sampled
from gputensor.models.observations import as_tensor
from gputensor.models.progress import Progress, tracked
from gputensor.models.regressors import Columns

# Filters a chunk of series.
Pass = Callable[[slice], dict[str, Filtered]]
# A factor is on the log scale, where more than this overflows.
_MAX_FACTOR = 100.0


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
class MultiScaleFit(EnsembleFit):
    """What `MultiScale.fit` returns. If that took `factor_samples`, every method needs its own."""

    _history: Mapping[str, Tensor] | None  # by part: [2, series, time, factor]

    @property
    def _weights(self) -> Tensor:
        return self._totals.new_ones(self.series, 1)

    @property
    def _width(self) -> int:
        where = self._families[0].parts["count"].layout.loading_states
        return where.stop - where.start

    def _own_samples(self, given: Any, steps: int) -> Tensor | None:
        if given is not None and self._aggregate is not None:
            raise InputError("the fit was made without factor_samples")
        if given is None and self._aggregate is None:
            raise InputError(
                f"the fit was made with factor_samples; pass them for these {steps} steps"
            )
        return None if given is None else read_samples(given, self._groups, steps, self._width)

    def _with_factors(
        self, y: Tensor, columns: Columns, own: Tensor | None
    ) -> tuple[Aggregate | None, Stretch]:
        aggregate, stretch = self._stretch(y, columns)
        if own is None:
            return aggregate, stretch
        deviations = own - own.mean(1, keepdim=True)
        covariance = torch.einsum("gsti,gstj->gtij", deviations, deviations) / own.shape[1]
        return None, stretch._replace(
            factors=Factors(own.mean(1), covariance, self._groups.sources)
        )

    def _pass(self, stretch: Stretch, own: Tensor | None) -> tuple[Pass, int]:
        """The filter of the model's kind of update, and the rows that it makes of each series."""
        (family,), options, factors = self._families, self._options, stretch.factors
        assert factors is not None
        keep = {"keep_posteriors": self._history is not None, "before": True}

        def by_moments(rows: slice) -> dict[str, Filtered]:
            series = self._index(rows)
            return family.take(series).filter(stretch, series, options.backend, **keep)

        if self.model.update == "moments":
            return by_moments, family.numbers_per_row if self._history else 1
        samples = self.model.samples if own is None else own.shape[1]
        roots = root(factors.covariance)

        def sampling(time: int) -> Tensor:
            if own is not None:
                return own[:, :, time]
            # A stream for each step makes an update equal a fit of the whole.
            rng = options.rng(options.seed_for(None), stretch.first_step + time)
            noise = draws.normal(roots.new_empty(1, len(roots), samples, self._width), rng)[0]
            return factors.values[:, None, time] + noise @ roots[:, time]

        def by_samples(rows: slice) -> dict[str, Filtered]:
            series = self._index(rows)
            return filter_sampled(family.take(series), stretch, series, sampling, options.backend)

        return by_samples, samples

    def _advance(
        self, y: Tensor, columns: Columns, own: Tensor | None, progress: Progress
    ) -> "MultiScaleFit":
        aggregate, stretch = self._with_factors(y, columns, own)
        (run, copies), pad = self._pass(stretch, own), torch.nn.functional.pad
        history = self._history and {
            name: pad(one, (0, 0, 0, y.shape[1])) for name, one in self._history.items()
        }
        after = replace(self._advanced(aggregate, y), _history=history)
        for rows in tracked(self._chunks(y.shape[1], copies), progress, "filtering"):
            filtered = run(rows)
            after._store(rows, [filtered])
            for name, kept in (history or {}).items():
                where = self._families[0].parts[name].layout.loading_states
                priors = filtered[name].posteriors
                moments = priors.mean, priors.covariance.diagonal(0, 2, 3)
                kept[:, rows, self.steps :] = torch.stack(moments)[..., where]
        return after

    def update(
        self,
        y: Any,
        *,
        regressors: Any = None,
        factor_samples: Any = None,
        progress: Progress = False,
    ) -> "MultiScaleFit":
        """The fit on the series continued by y [series, time]; the same as fitting them whole."""
        values, columns = self._read(y, regressors)
        return self._advance(
            values, columns, self._own_samples(factor_samples, values.shape[1]), progress
        )

    def _one_step(self, y: Any, regressors: Any, factor_samples: Any) -> Blend:
        values, columns = self._read(y, regressors)
        own = self._own_samples(factor_samples, values.shape[1])
        columns = {name: one.clone() for name, one in columns.items()}
        run, copies = self._pass(self._with_factors(values.clone(), columns, own)[1], own)

        def mix(rows: slice) -> Mix:
            laws = laws_of(run(rows), rows.stop - rows.start)
            count = len(laws["count"].mean)
            return Mix([mixture.join(laws)], values.new_full((count, 1, 1), 1 / count))

        return Blend(mix, self._chunks(values.shape[1], 4 * copies))

    def one_step(self, y: Any, *, regressors: Any = None, factor_samples: Any = None) -> Marginals:
        """The law of each step of a continuation y, given all before it."""
        return self._one_step(y, regressors, factor_samples)

    def log_prob(self, y: Any, *, regressors: Any = None, factor_samples: Any = None) -> Tensor:
        """[series, time]: ln p(yₜ | all before it), for a continuation y. NaN where y is."""
        return self._log_prob(self._one_step(y, regressors, factor_samples), y)

    def marginals(
        self, horizon: int, *, regressors: Any = None, factor_samples: Any = None
    ) -> Marginals:
        """The law of each of the next steps on its own, from the factors' means and variances."""
        horizon, _ = check_size(horizon, 1)
        own = self._own_samples(factor_samples, horizon)
        return self._marginals(self._with_factors(*self._read_future(horizon, regressors), own)[1])

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        regressors: Any = None,
        factor_samples: Any = None,
        progress: Progress = False,
    ) -> Forecast:
        """Joint paths. Within a sample, all series of a group see one path of its factors."""
        shape, seed = check_size(horizon, samples), self._options.seed_for(seed)
        (_, columns) = self._read_future(shape[0], regressors)
        own = self._own_samples(factor_samples, shape[0])
        if own is None:
            own = self._factor_paths(shape, columns, seed)
        else:
            own = own[:, spread_draws(own.shape[1], shape[1], own.device)]
        return self._forecast(shape, columns, own, seed, progress)

    def loadings(self, *, part: str = "count") -> Moments:
        """β before each step: [series, time, factor]. The last step is the next one.

        Without `keep_loadings`, it is the only one.
        """
        one_of("part", part, self._families[0].parts)
        own = self._families[0].parts[part]
        moments = torch.stack([own.state.mean, own.state.covariance.diagonal(0, 1, 2)])
        earlier = [self._history[part]] if self._history else []
        both = torch.cat([*earlier, moments[:, :, None, own.layout.loading_states]], 2)
        return Moments(*both.to(self._options.dtype))

    def save(self, path: PathLike) -> None:
        """Write the fit as safetensors, for `gt.load`."""
        history = {f"{name}.history": kept for name, kept in (self._history or {}).items()}
        self._save(path, {"own_factors": None if self._aggregate else self._width}, history)
