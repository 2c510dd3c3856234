"""The settings and the parameters of the model."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import flag, number, one_of, set_fields, whole_number
from gputensor.models.pgds.links import LINKS

MAX_DEFAULT_RANK = 100


@dataclass(frozen=True, kw_only=True)
class Settings:
    rank: int | None = None
    link: Literal["count", "binary", "real"] = "count"
    stationary: bool = True
    steady_state: bool = False
    concentration: float = 1.0
    mass: float = 50.0
    loading_concentration: float = 0.1
    hyperprior_strength: float = 0.1

    def __post_init__(self) -> None:
        one_of("link", self.link, LINKS)
        priors = "concentration", "mass", "loading_concentration", "hyperprior_strength"
        set_fields(
            self,
            rank=None if self.rank is None else whole_number("rank", self.rank),
            stationary=flag("stationary", self.stationary),
            steady_state=flag("steady_state", self.steady_state),
            **{name: number(name, getattr(self, name), "[1e-12, 1e12]") for name in priors},
        )
        if self.steady_state and not self.stationary:
            raise InputError("steady_state=True needs stationary=True: one scale for all steps")


class Parameters(NamedTuple):
    """The state of some chains, in float64. The latent counts are drawn afresh in each sweep."""

    loadings: Tensor  # Φ: [chain, series, component]; each component's sum to one
    factors: Tensor  # Θ: [chain, time, component]
    transition: Tensor  # Π: [chain, component, source]; each source's sum to one
    weights: Tensor  # ν: [chain, component]
    scale: Tensor  # δ: [chain, time], or [chain, 1] if stationary
    persistence: Tensor  # ξ: [chain, 1], like the two below
    weight_rate: Tensor  # β
    link_rate: Tensor  # c; 1 unless the link is real


def parameter_axes(settings: Settings, series: int, steps: int) -> dict[str, dict[str, int]]:
    """The axes of each parameter that the model has, as users see it."""
    rank = rank_for(settings, series, steps)
    return {
        "loadings": {"series": series, "component": rank},
        "factors": {"time": steps, "component": rank},
        "transition": {"component": rank, "source": rank},
        "weights": {"component": rank},
        "scale": {} if settings.stationary else {"time": steps},
        "persistence": {},
        "weight_rate": {},
        **({"link_rate": {}} if settings.link == "real" else {}),
    }


def shown(parameters: Parameters, axes: dict[str, dict[str, int]]) -> dict[str, Tensor]:
    """The parameters by name, as [chain, *axes]."""
    chains = len(parameters.weights)
    return {name: getattr(parameters, name).reshape(chains, *axes[name].values()) for name in axes}


def rank_for(settings: Settings, series: int, steps: int) -> int:
    return settings.rank or min(series, steps, MAX_DEFAULT_RANK)
