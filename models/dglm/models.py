"""The model classes: immutable, checked settings."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import torch

from gputensor.kernels.dglm.types import BERNOULLI, NORMAL, POISSON
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import COMPONENTS, Component, Season, set_per_series
from gputensor.models.dglm.explanation import parts_of_dglm
from gputensor.models.dglm.fit import DGLMFit, parts_with_prior
from gputensor.models.dglm.part import Part, PartSpec, Stretch, restored_parts
from gputensor.models.dglm.passes import History, advance, check_intervals
from gputensor.models.dglm.past import Past
from gputensor.models.dglm.prior import Prior
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import PerSeries, flag, listed, set_fields, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.observations import Support
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import DRAWS, OwnModel, Traits
from gputensor.models.predictions.parts import Parts, Question
from gputensor.models.storage.file_format import stored, unprefixed


@dataclass(frozen=True, kw_only=True)
class DynamicModel(OwnModel):
    """Settings that all dynamic models share.

    seasons: periods, or `Season`s. None means none for a tensor, and the frequency's for a table.
    components: `Level`, `Slope`, `Regression`s and `Season`s with settings of their own.
    discount: δ of each component that has none of its own; a season of a period p over 7 takes
        δ^(7/p), so that it remembers as many cycles as a weekly one.
    discount_missing: whether a missing step is discounted too.
    """

    seasons: Sequence[float | Season] | None = None
    components: Sequence[Component] = ()
    discount: PerSeries = 0.99
    discount_missing: bool = True

    _support: ClassVar[Support] = "count"

    def __post_init__(self) -> None:
        components = tuple(listed(self.components))
        for component in components:
            if type(component) not in COMPONENTS:
                raise InputError(
                    f"components are Level(), Slope(), Regression() or Season(), not {component!r}"
                )
        if self.seasons is not None:
            seasons = (s if isinstance(s, Season) else Season(s) for s in listed(self.seasons))
            set_fields(self, seasons=tuple(seasons))
        set_fields(self, components=components)
        set_per_series(self, "discount", "(0, 1]")
        set_fields(self, discount_missing=flag("discount_missing", self.discount_missing))

    @abstractmethod
    def _parts(self) -> dict[str, PartSpec]: ...

    def _spec(self, family: int, **settings: Any) -> PartSpec:
        seasons = [season for season in self.seasons or () if isinstance(season, Season)]
        return PartSpec(
            family=family,
            components=(*self.components, *seasons),
            discount=self.discount,
            discount_missing=self.discount_missing,
            **settings,
        )

    @property
    def _traits(self) -> Traits:
        return Traits(
            self._support,
            self._restore,
            inputs=("regressors",),
            takes_batch=True,
            by_series=True,
            is_filter=True,
            has_one_step=True,
            has_marginals=True,
            imputes=True,
            can_drop_data=True,
            with_default_seasons=partial(with_default_seasons, self),
            explain=None if self._support == "real" else self._explain,
            options_to_explain={"keep_components": True},
            kernels=("dglm_filter", "dglm_paths", *DRAWS),
        )

    def _explain(self, fit: DGLMFit, question: Question) -> Parts:
        return parts_of_dglm(fit, question, tuple(self._parts()))

    def _before_data(
        self, options: RunOptions, series: int, regressors: Sequence[str], own_priors: Sequence[str]
    ) -> dict[str, Part]:
        parts = {}
        for name, spec in self._parts().items():
            spec = replace(spec, automatic=name not in own_priors)
            parts[name] = Part.start(spec, regressors, series, options.device)
        used = {name for part in parts.values() for name in part.layout.regressors}
        if unused := [name for name in regressors if name not in used]:
            raise InputError(f"no Regression of the model uses the regressors {unused}")
        return parts

    def _restore(
        self, options: RunOptions, header: Mapping[str, Any], tensors: Mapping[str, torch.Tensor]
    ) -> DGLMFit:
        series = len(tensors[f"{next(iter(self._parts()))}.seen"])
        regressors, steps = tuple(header["regressors"]), header["steps"]
        blank = self._before_data(options, series, regressors, header["own_priors"])
        parts, history, past = restored_parts(blank, tensors), {}, None
        for name, part in parts.items():
            if f"{name}.history" in tensors:
                shape = series, steps, len(part.layout.terms), 2
                history[name] = stored(tensors, f"{name}.history", shape).to(options.dtype)
        if "past" in header:
            past = Past.restored(blank, header, unprefixed("past", tensors))
        return DGLMFit(self, steps, options, parts, regressors, history or None, past)

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        regressors: Any = None,
        prior: Prior | Mapping[str, Prior] | None = None,
        keep_components: bool = False,
        keep_data: bool | None = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> DGLMFit:
        """Filter the series from their first step to their last, and return a `DGLMFit`.

        regressors: a mapping from names to [time] (shared) or [series, time] values; or one array,
            [time, regressor] or [series, time, regressor], named "0", "1", ….
        prior: the state's prior at the first step, in place of the automatic one. A DCMM takes a
            mapping with the keys "occurrence" and "count"; a part left out stays automatic.
        keep_components: keep each step's filtered components, for `DGLMFit.components`.
        keep_data: keep y and the regressors, for `smooth` and `impute`. Default: while they have at
            most 2²² cells.
        dtype: of the results. The filter itself always runs in float64.
        seed: the default seed of the fit's forecasts. Filtering draws nothing.
        """
        options = RunOptions.resolve(y, device, dtype, backend, seed)
        batch = Batch.given(y, regressors=regressors).checked(options, self._support)
        keep_components = flag("keep_components", keep_components)
        keep_data = None if keep_data is None else flag("keep_data", keep_data)
        if not isinstance(prior, Mapping):
            prior = {} if prior is None else {list(self._parts())[-1]: prior}
        options, regressors = options.in_process_group(batch.series), tuple(batch.regressors)
        parts = self._before_data(options, batch.series, regressors, list(prior))
        for name, own in prior.items():
            parts = parts_with_prior(parts, name, own, 0)
        history: History | None = None
        if keep_components:
            empty = partial(batch.y.new_empty, batch.series, 0, dtype=options.dtype)
            history = {name: empty(len(part.layout.terms), 2) for name, part in parts.items()}
        past = Past.start(parts, batch, keep_data)
        after, history = advance(parts, history, Stretch(0, batch), options, progress)
        check_intervals(type(self).__name__, parts, batch, options)
        return DGLMFit(self, batch.steps, options, after, regressors, history, past)


_Dynamic = TypeVar("_Dynamic", bound=DynamicModel)


def parts_of(model: DynamicModel) -> dict[str, PartSpec]:
    """The model's DGLMs by name, the main one last."""
    return model._parts()  # noqa: SLF001


def with_dispersion_given(model: _Dynamic) -> _Dynamic:
    """The count model with the values that it takes where it does not learn them."""
    spec, names = parts_of(model)["count"], ("random_effect", "random_effect_variance")
    return replace(model, **{name: getattr(spec, name) for name in names})


def with_default_seasons(model: _Dynamic, seasons: Sequence[float | Season]) -> _Dynamic:
    chosen = model.seasons is not None or any(isinstance(c, Season) for c in model.components)
    return model if chosen else replace(model, seasons=seasons)


@with_model_help
@dataclass(frozen=True, kw_only=True)
class BernoulliDGLM(DynamicModel):
    """A logistic regression whose level, seasons and effects drift, for series of 0 and 1."""

    _support: ClassVar[Support] = "binary"

    def _parts(self) -> dict[str, PartSpec]:
        return {"occurrence": self._spec(BERNOULLI)}


@dataclass(frozen=True, kw_only=True)
class _CountModel(DynamicModel):
    random_effect: PerSeries = None
    random_effect_variance: PerSeries = None
    outlier_limit: PerSeries = 10.0
    prior_window: int = 3

    _usual_random_effect: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, interval in (("random_effect", "(0, 1]"), ("random_effect_variance", "[0, inf)")):
            if getattr(self, name) is not None:
                set_per_series(self, name, interval)
        set_per_series(self, "outlier_limit", "[1, inf]")
        set_fields(self, prior_window=whole_number("prior_window", self.prior_window))

    def _parts(self) -> dict[str, PartSpec]:
        spec = self._spec(
            POISSON,
            random_effect=self.random_effect or self._usual_random_effect,
            random_effect_variance=self.random_effect_variance or 0.0,
            learns_dispersion=self.random_effect is None and self.random_effect_variance is None,
            outlier_limit=self.outlier_limit,
            prior_window=self.prior_window,
        )
        return {"count": spec}


@with_model_help
@dataclass(frozen=True, kw_only=True)
class PoissonDGLM(_CountModel):
    """A Poisson regression whose level, seasons and effects drift, for series of counts.

    Its forecasts are negative binomial. With many more zeros than that allows, use `DCMM`.
    """


@with_model_help
@dataclass(frozen=True, kw_only=True)
class DCMM(_CountModel):
    """A dynamic model for counts with any share of zeros, such as sales.

    It is a mixture of two filters with a drifting level, seasons and regressors. One forecasts
    whether the count is above zero, and the other by how much it passes 1. Both take the components
    and discounts. Unless it is given, `random_effect` is 0.5.

    occurrence: a `BernoulliDGLM` with other settings for the first filter. Seasons and components
        that it leaves unset are still this model's.
    """

    discount: PerSeries = 0.98
    occurrence: BernoulliDGLM | None = None

    _usual_random_effect: ClassVar[float] = 0.5

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The discounts of the paper's experiments and no random effect, changed by those given."""
        own = cls(discount=0.99, random_effect=1.0, occurrence=BernoulliDGLM(discount=0.999))
        return replace(own, **settings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.occurrence, BernoulliDGLM | None):
            raise InputError(f"occurrence must be a BernoulliDGLM, not {self.occurrence!r}")

    def _parts(self) -> dict[str, PartSpec]:
        own = self.occurrence or BernoulliDGLM(
            discount=self.discount, discount_missing=self.discount_missing
        )
        own = with_default_seasons(own, self.seasons or ())
        own = replace(own, components=own.components or self.components)
        return parts_of(own) | super()._parts()


@with_model_help
@dataclass(frozen=True, kw_only=True)
class NormalDLM(DynamicModel):
    """A linear model whose level, seasons and effects drift, for series of real values.

    Its forecasts follow Student's t.

    volatility_discount: β, which lets the observation variance drift; 1 holds it constant. Below
        0.75 the forecasts would have no variance.
    outlier_limit: the update takes an error as at most this many times the forecast's scale.
    prior_window: this many first observations position the level and the observation variance.
    """

    volatility_discount: PerSeries = 0.99
    outlier_limit: PerSeries = math.inf
    prior_window: int = 3

    _support: ClassVar[Support] = "real"

    def __post_init__(self) -> None:
        super().__post_init__()
        set_per_series(self, "volatility_discount", "[0.75, 1]")
        set_per_series(self, "outlier_limit", "[1, inf]")
        set_fields(self, prior_window=whole_number("prior_window", self.prior_window))

    def _parts(self) -> dict[str, PartSpec]:
        spec = self._spec(
            NORMAL,
            volatility_discount=self.volatility_discount,
            outlier_limit=self.outlier_limit,
            prior_window=self.prior_window,
        )
        return {"normal": spec}
