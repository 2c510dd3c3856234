"""One DGLM over all series: its layout, settings and current state. A DCMM has two."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered, dglm_filter
from gputensor.kernels.dglm.step.definition import FIRST_DISPERSION, MIN_DOF
from gputensor.kernels.dglm.types import (
    BERNOULLI,
    NORMAL,
    POISSON,
    Inputs,
    Posterior,
    Settings,
    State,
    Structure,
    take_rows,
)
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Component, Level, Loadings, Regression, Season, Slope
from gputensor.models.dglm.layout import Layout, Term, arrange
from gputensor.models.dglm.prior import Prior, check_prior
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import PerSeries, spread_over_series
from gputensor.models.inputs.regressors import stack_columns
from gputensor.models.storage.file_format import prefixed, stored
from gputensor.models.storage.schema import Schema

_STATE = Schema(
    State,
    "mean covariance seen centre low high pinned window_total window_largest noise_variance dof",
)
# On the logit scale, on the log scale, and in units of the observation variance. π²/3 is the
# variance of the logit of a uniform probability.
DEFAULT_VARIANCES: dict[int, dict[type, float]] = {
    BERNOULLI: {Level: math.pi**2 / 3, Slope: 1e-4, Regression: 4.0, Season: 1.0, Loadings: 1.0},
    POISSON: {Level: 1.0, Slope: 1e-4, Regression: 0.5, Season: 0.1, Loadings: 0.25},
    NORMAL: {Level: 100.0, Slope: 100.0, Regression: 100.0, Season: 100.0},
}

# A longer season with no discount of its own forgets as much in a cycle as one of this period.
REFERENCE_PERIOD = 7
# Past this variance on the log or logit scale, the conjugate step throws the state far off.
MAX_PRIOR_VARIANCE = 100.0


@dataclass(frozen=True, kw_only=True)
class PartSpec:
    """A model's settings for one part, before the number of series is known."""

    family: int
    components: tuple[Component, ...]
    discount: PerSeries
    discount_missing: bool
    automatic: bool = True  # False if the user gives the first prior
    prior_window: int = 0
    random_effect: PerSeries = 1.0
    random_effect_variance: PerSeries = 0.0
    learns_dispersion: bool = False
    outlier_limit: PerSeries = math.inf
    volatility_discount: PerSeries = 1.0


Specs = Mapping[str, PartSpec]


class Moments(NamedTuple):
    """A filtered component: its posterior mean and variance at each step, [series, time]."""

    mean: Tensor
    variance: Tensor


class Factors(NamedTuple):
    """The last three fields of `Inputs`."""

    values: Tensor
    covariance: Tensor
    sources: Tensor

    @classmethod
    def known(cls, values: Tensor, sources: Tensor) -> "Factors":
        return cls(values, values.new_empty(0, 0, 0, 0), sources)


class Stretch(NamedTuple):
    """Some steps of some series."""

    first_step: int
    batch: Batch
    factors: Factors | None = None

    def with_counts(self, y: Tensor) -> "Stretch":
        return self._replace(batch=self.batch.with_counts(y))

    def take(self, rows: slice | Tensor) -> "Stretch":
        factors = self.factors and self.factors._replace(sources=self.factors.sources[rows])
        return Stretch(self.first_step, self.batch.take(rows), factors)

    def during(self, steps: slice) -> "Stretch":
        factors = self.factors and Factors(
            self.factors.values[:, steps], self.factors.covariance[:, steps], self.factors.sources
        )
        return Stretch(self.first_step + steps.start, self.batch.during(steps), factors)


def _harmonics(term: Term, layout: Layout) -> int:
    """How many of a term's states add their variance to the predictor: cos² + sin² is 1."""
    if not isinstance(term.component, Season):
        return 1
    first = term.states.start - layout.first_wave
    return sum(not wave.sine for wave in layout.waves[first : term.states.stop - layout.first_wave])


def _settings(spec: PartSpec, layout: Layout, series: int, device: torch.device) -> Settings:
    def each(name: str, value: PerSeries) -> Tensor:
        return spread_over_series(name, value, series, device)

    growth, ceiling = torch.empty(2, series, layout.states, dtype=torch.float64, device=device)
    for term in layout.terms:
        own, defaults = term.component, DEFAULT_VARIANCES[spec.family]
        discount = each(f"the discount of {term.name}", own.discount or spec.discount)
        variance = each(f"the variance of {term.name}", own.variance or defaults[type(own)])
        if isinstance(own, Season) and own.discount is None:
            discount = discount ** min(1, REFERENCE_PERIOD / own.period)
        growth[:, term.states] = (1 / discount - 1).sqrt()[:, None]
        ceiling[:, term.states] = variance[:, None] / _harmonics(term, layout)
    damping = each("damping", layout.slope.damping if layout.slope else 1.0)
    rest = (each(name, getattr(spec, name)) for name in Settings._fields[3:])
    return Settings(growth, ceiling, damping, *rest)


def _transform(matrix: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    moved = matrix @ covariance @ matrix.mT
    return (matrix @ mean[..., None])[..., 0], (moved + moved.mT) / 2


@dataclass(frozen=True, eq=False)
class Part:
    layout: Layout
    structure: Structure
    settings: Settings
    state: State

    @classmethod
    def start(
        cls, spec: PartSpec, regressors: Sequence[str], series: int, device: torch.device
    ) -> "Part":
        """The part before any data, with the automatic prior's moments."""
        layout = arrange(spec.components, regressors)
        settings = _settings(spec, layout, series, device)
        structure = Structure(
            family=spec.family,
            has_slope=layout.slope is not None,
            automatic=spec.automatic,
            discount_missing=spec.discount_missing,
            learns_dispersion=spec.learns_dispersion,
            window=spec.prior_window if spec.automatic else 0,
            identified=spec.prior_window + layout.states if spec.automatic else -int(MIN_DOF),
            blocks=torch.tensor(layout.blocks, device=device),
        )
        zeros = settings.ceiling.new_zeros(series)
        by_regressor = zeros.new_zeros(series, len(layout.regressors))
        mean = torch.zeros_like(settings.ceiling)
        for term in layout.terms:
            if isinstance(term.component, Loadings):
                mean[:, term.states] = term.component.mean
        state = State(
            mean=mean,
            covariance=settings.ceiling.diag_embed(),
            seen=zeros,
            centre=by_regressor,
            low=by_regressor,
            high=by_regressor,
            pinned=by_regressor,
            window_total=zeros,
            window_largest=zeros,
            noise_variance=zeros + 1 + FIRST_DISPERSION * spec.learns_dispersion,
            dof=zeros + MIN_DOF,
        )
        return cls(layout, structure, settings, state)

    def saved(self, name: str) -> dict[str, Tensor]:
        return prefixed(name, _STATE.encode(self.state))

    def restored(self, name: str, tensors: Mapping[str, Tensor]) -> "Part":
        """With the state that was saved under `name`."""
        shapes = {key: like.shape for key, like in _STATE.encode(self.state).items()}
        saved = {key: stored(tensors, f"{name}.{key}", shapes[key]).double() for key in shapes}
        return replace(self, state=_STATE.decode(saved))

    @property
    def dispersion(self) -> Tensor:
        """[series]: the random effect variance, learnt or given."""
        if self.structure.learns_dispersion:
            return (self.state.noise_variance - 1).clamp(min=0)
        return self.settings.random_effect_variance

    def take(self, rows: slice | Tensor) -> "Part":
        settings, state = take_rows(self.settings, rows), take_rows(self.state, rows)
        return replace(self, settings=settings, state=state)

    def inputs(self, stretch: Stretch) -> Inputs:
        """The stretch is that of this part's own rows."""
        first_step, batch, factors = stretch
        design = self.layout.design(first_step, batch.steps, self.state.mean.device)
        if factors is None or self.layout.loading_states.start == self.layout.first_wave:
            no_sources = design.new_empty(0, dtype=torch.int64)
            factors = Factors.known(design.new_empty(0, 0, 0), no_sources)
        regressors = stack_columns(batch.regressors, self.layout.regressors, design)
        return Inputs(design, regressors, *factors)

    def filter(self, stretch: Stretch, backend: Backend, **options: Any) -> Filtered:
        """Filter the stretch from the current state. options: those of `dglm_filter`."""
        inputs, y = self.inputs(stretch), stretch.batch.y
        return dglm_filter(
            self.structure, self.settings, self.state, inputs, y, backend=backend, **options
        )

    def read_components(self, posterior: Posterior, first_step: int) -> Tensor:
        """[series, time, term, 2]: each term's mean and variance; a season's is its effect."""
        design = self.layout.design(first_step, posterior.mean.shape[1], posterior.mean.device)
        terms = []
        for term in self.layout.terms:
            weights = torch.zeros_like(posterior.mean)
            is_season = isinstance(term.component, Season)
            weights[..., term.states] = design[:, term.states] if is_season else 1
            if isinstance(term.component, Level):
                weights[..., self.layout.regressor_states] = -posterior.centre
            link = (posterior.covariance @ weights[..., None])[..., 0]
            moments = (weights * posterior.mean).sum(-1), (weights * link).sum(-1).clamp(min=0)
            terms.append(torch.stack(moments, -1))
        return torch.stack(terms, -2)

    def _centring(self, sign: int) -> Tensor:
        """[series, state, state]: adds the regressors' latest effect, signed, to the level."""
        matrix = torch.ones_like(self.state.mean).diag_embed()
        matrix[:, 0, self.layout.regressor_states] = sign * self.state.centre
        return matrix

    def prior(self, step: int) -> Prior:
        """The current prior, in the paper's coordinates."""
        state = self.state
        matrix = self.layout.rotation(step, state.mean.device) @ self._centring(-1)
        mean, covariance = _transform(matrix, state.mean, state.covariance)
        if self.structure.family != NORMAL:
            return Prior(mean, covariance)
        noise, dof = state.noise_variance.clone(), state.dof.clone()
        return Prior(mean, covariance * noise[:, None, None], noise_variance=noise, dof=dof)

    def with_prior(self, prior: Prior, step: int) -> "Part":
        """Replace the current prior, and end the start-up that would place it anew."""
        series, device = len(self.state.mean), self.state.mean.device
        prior = check_prior(prior, self.layout, series, self.structure.family == NORMAL, device)
        matrix = self._centring(1) @ self.layout.rotation(step, device).T
        scale_free = prior.covariance / prior.noise_variance[:, None, None]
        mean, covariance = _transform(matrix, prior.mean, scale_free)
        seen = self.state.seen.clamp(min=self.structure.identified + MIN_DOF)
        state = self.state._replace(mean=mean, covariance=covariance, seen=seen)
        if self.structure.family == NORMAL:
            state = state._replace(noise_variance=prior.noise_variance, dof=prior.dof)
        return self._revised(state)

    def _revised(self, state: State) -> "Part":
        """Take on the user's state, and stop scaling the coefficients that they have changed."""
        where, before = self.layout.regressor_states, self.state
        if self.structure.family != NORMAL:
            self._refuse_vague(state)

        def changed(new: Tensor, old: Tensor) -> Tensor:
            return ~new[:, where].isclose(old[:, where], rtol=1e-9, atol=0)

        variance = changed(*(one.covariance.diagonal(dim1=1, dim2=2) for one in (state, before)))
        # A regressor that has never moved has no scale yet; a new mean alone does not give it one.
        mean = changed(state.mean, before.mean) & (before.high > before.low)
        pinned = before.pinned.masked_fill(variance | mean, 1)
        return replace(self, state=state._replace(pinned=pinned))

    def _refuse_vague(self, state: State) -> None:
        variances = state.covariance.diagonal(dim1=1, dim2=2)
        vague = variances > self.state.covariance.diagonal(dim1=1, dim2=2) + MAX_PRIOR_VARIANCE
        for term in self.layout.terms:
            if not isinstance(term.component, Regression):  # whose scale is the regressor's
                for row, _ in vague[:, term.states].nonzero()[:1].tolist():
                    raise InputError(
                        f"series {row}: a variance of {variances[row, term.states].max():.3g} for "
                        f"{term.name} is too vague on a log or logit scale; "
                        f"use at most {MAX_PRIOR_VARIANCE:g}, and about 1 for little knowledge"
                    )

    def nudged(self, name: str, shift: Tensor, variance: Tensor) -> "Part":
        """Add shift [series] to one term's prior mean, and variance [series] to its variance."""
        term, state = self.layout.term(name), self.state
        if isinstance(term.component, Season) and shift.any():
            raise InputError(
                f"{name} has no single mean to shift; use with_prior to change its shape"
            )
        mean, added = torch.zeros_like(state.mean), torch.zeros_like(state.mean)
        mean[:, term.states] = shift[:, None]
        unit = state.noise_variance if self.structure.family == NORMAL else 1
        share = variance / (unit * _harmonics(term, self.layout))
        added[:, term.states] = share[:, None]
        mean, covariance = _transform(self._centring(1), mean, added.diag_embed())
        # The rest of the prior window would place the level anew, and undo the intervention.
        touched = (shift != 0) | (variance != 0)
        seen = torch.where(touched, state.seen.clamp(min=self.structure.window), state.seen)
        mean, covariance = state.mean + mean, state.covariance + covariance
        return self._revised(state._replace(mean=mean, covariance=covariance, seen=seen))


Parts = Mapping[str, Part]


def take_parts(parts: Parts, rows: slice | Tensor) -> Parts:
    return {name: part.take(rows) for name, part in parts.items()}


def restored_parts(parts: Parts, tensors: Mapping[str, Tensor], prefix: str = "") -> Parts:
    return {name: part.restored(prefix + name, tensors) for name, part in parts.items()}
