"""The settings and the parameters of the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import flag, number, one_of, set_fields, whole_number
from gputensor.models.inputs.likelihood import HasLikelihood, Likelihood, check_likelihood
from gputensor.models.pgds.links import LINKS
from gputensor.models.tensors.folds import check_seasons

MAX_DEFAULT_RANK = 100
# The prior mean of a learnt τ₀. It is vague: smooth factors need thousands.
MEAN_CONCENTRATION = 1e4
# For each parameter, the sizes of its axes by name.
Axes = dict[str, dict[str, int]]

PAPER: dict[str, Any] = {
    "kernel": "poisson",
    "seasons": (),
    "shocks": False,
    "reverting": False,
    "concentration": 1.0,
    "mass": 50.0,
    "loading_concentration": 0.1,
}


@dataclass(frozen=True, kw_only=True)
class Settings(HasLikelihood):
    rank: int | None = None
    link: Literal["count", "binary", "real"] = "count"
    kernel: Likelihood = "negative_binomial"
    seasons: Sequence[int] | None = None
    stationary: bool = True
    shocks: bool = True
    reverting: bool = True
    steady_state: bool = False
    concentration: float | None = None
    mass: float = 2.0
    loading_concentration: float | None = None
    hyperprior_strength: float = 0.1

    def __post_init__(self) -> None:
        one_of("link", self.link, LINKS)
        check_likelihood(self.likelihood)
        optional = "concentration", "loading_concentration"
        given = [name for name in optional if getattr(self, name) is not None]
        priors = "mass", "hyperprior_strength", *given
        set_fields(
            self,
            rank=None if self.rank is None else whole_number("rank", self.rank),
            seasons=None if self.seasons is None else check_seasons(self.seasons),
            stationary=flag("stationary", self.stationary),
            shocks=flag("shocks", self.shocks),
            reverting=flag("reverting", self.reverting),
            steady_state=flag("steady_state", self.steady_state),
            **{name: number(name, getattr(self, name), "[1e-12, 1e12]") for name in priors},
        )
        if self.steady_state and not self.stationary:
            raise InputError("steady_state=True needs stationary=True: one scale for all steps")


class Parameters(NamedTuple):
    """The state of some chains, in float64. The latent counts are drawn afresh in each sweep."""

    loadings: Tensor  # Φ: [chain, series, component]; each component's sum to one in each mode
    factors: Tensor  # Θ: [chain, time, component]
    transition: Tensor  # Π: [chain, component, source]; each source's sum to one
    weights: Tensor  # ν: [chain, component]
    scale: Tensor  # δ: [chain, time], or [chain, 1] if stationary
    persistence: Tensor  # ξ: [chain, 1], like the two below
    weight_rate: Tensor  # β
    link_rate: Tensor  # c; 1 unless the link is real
    dispersion: Tensor  # ω: [chain, series]; 0 for Poisson counts
    shocks: Tensor  # s: [chain, time]; 1 if there are none
    shock_sd: Tensor  # σ, of ln s: [chain, 1], like those below; 0 if there are none
    shock_memory: Tensor  # ρ
    retention: Tensor  # λ; 1 if the factors do not revert
    concentration: Tensor  # a learnt τ₀, in whose inverse the factors are measured; or else 1
    profiles: Tensor  # ψ: [chain, phase, component], the periods one after another

    @property
    def added(self) -> tuple[str, ...]:
        return self._fields[self._fields.index("dispersion") :]

    def resting_means(self) -> Tensor:
        """[chain, component]: the factors' means at the first step, to which they also revert."""
        return self.concentration * self.weights

    def next_means(self, factors: Tensor) -> Tensor:
        """The means of the step after each of some factors [chain, any, component]."""
        moved = factors @ self.transition.mT
        return self.resting_means()[:, None].lerp(moved, self.retention[..., None])

    def carried_means(self) -> Tensor:
        """[chain, time, component]: each factor's mean, given those of the step before."""
        later = self.next_means(self.factors[:, :-1])
        return torch.cat([self.resting_means()[:, None], later], 1)

    def dynamics(self, concentration: float) -> Dynamics:
        """concentration: the fixed τ₀."""
        kept, inflow = self.retention, (1 - self.retention) * self.resting_means()
        return Dynamics(kept[..., None] * self.transition, kept[:, 0], inflow, concentration)

    def shown(self, axes: Axes) -> dict[str, Tensor]:
        """The parameters by name, as [chain, *axes]."""
        chains = len(self.weights)
        return {name: getattr(self, name).reshape(chains, *axes[name].values()) for name in axes}


def with_plain_defaults(fields: Mapping[str, Tensor], first_mode: int | None = None) -> Parameters:
    """Those that the paper's model lacks take the values at which they do nothing."""
    ones = torch.ones_like(fields["persistence"])
    plain = {
        "dispersion": torch.zeros_like(fields["loadings"][:, :first_mode, 0]),
        "shocks": torch.ones_like(fields["factors"][..., 0]),
        "shock_sd": 0 * ones,
        "shock_memory": 0 * ones,
        "retention": ones,
        "concentration": ones,
        "profiles": fields["loadings"][:, :0],
    }
    return Parameters(**plain | dict(fields))


def periods_of(settings: Settings) -> Sequence[int]:
    """A fit that finds seasons puts them in its settings, so None is none from then on."""
    return settings.seasons or ()


def has_bursts(settings: Settings) -> bool:
    return settings.link == "count" and settings.likelihood == "negative_binomial"


def has_shocks(settings: Settings) -> bool:
    return settings.shocks and settings.stationary


def loading_prior(settings: Settings, series: int) -> float:
    """η₀. Among few series, the paper's 0.1 makes many sparse modes that chains do not cross."""
    return settings.loading_concentration or min(max(300 / series, 0.1), 0.5)


def fixed_concentration(settings: Settings) -> float:
    """The τ₀ of the dynamics. A learnt one is taken into the unit of the factors."""
    return settings.concentration or 1.0


def parameter_axes(settings: Settings, modes: Sequence[int], steps: int) -> Axes:
    """The axes of each parameter that the model has, as users see it."""
    rank, by = rank_for(settings, math.prod(modes), steps), "index" if modes[1:] else "series"
    profiles = {"profiles": {"phase": sum(periods_of(settings)), "component": rank}}
    dispersion = {"dispersion": {"first_mode" if modes[1:] else by: modes[0]}}
    shocks = {"shocks": {"time": steps}, "shock_sd": {}, "shock_memory": {}}
    return {
        "loadings": {by: sum(modes), "component": rank},
        "factors": {"time": steps, "component": rank},
        "transition": {"component": rank, "source": rank},
        "weights": {"component": rank},
        "scale": {} if settings.stationary else {"time": steps},
        "persistence": {},
        "weight_rate": {},
        **({"link_rate": {}} if settings.link == "real" else {}),
        **(dispersion if has_bursts(settings) else {}),
        **(shocks if has_shocks(settings) else {}),
        **({"retention": {}} if settings.reverting else {}),
        **({"concentration": {}} if settings.concentration is None else {}),
        **(profiles if settings.seasons else {}),
    }


def rank_for(settings: Settings, series: int, steps: int) -> int:
    return settings.rank or min(series, steps, MAX_DEFAULT_RANK)
