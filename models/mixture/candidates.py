"""The filters that Auto's mixture weighs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Literal

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Level, Loadings, Season
from gputensor.models.dglm.models import DCMM, PoissonDGLM, parts_of
from gputensor.models.dglm.part import Specs
from gputensor.models.inputs.checks import listed, number, one_of, set_fields
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.multiscale.family import with_loadings
from gputensor.models.multiscale.settings import Sharing

_MODELS = {"poisson": PoissonDGLM, "dcmm": DCMM}
# Of all but the level. The effects of weekdays and prices outlast it.
_SLOW_DISCOUNT = 0.997


def _set_number(settings: object, name: str, interval: str) -> None:
    set_fields(settings, **{name: number(name, getattr(settings, name), interval)})


@with_model_help
@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One of the filters that `Auto(method="mixture")` weighs.

    model: "poisson" or "dcmm".
    season: "none", "own", or "shared" with the series' group.
    discount: the share of its information that the level keeps at each step.
    """

    model: Literal["poisson", "dcmm"] = "poisson"
    season: Literal["none", "own", "shared"] = "shared"
    discount: float = 0.98
    random_effect: float = 1.0
    random_effect_variance: float = 0.0

    def __post_init__(self) -> None:
        one_of("a candidate's model", self.model, _MODELS)
        one_of("a candidate's season", self.season, ("none", "own", "shared"))
        _set_number(self, "discount", "(0, 1]")
        _set_number(self, "random_effect", "(0, 1]")
        _set_number(self, "random_effect_variance", "[0, inf)")


def one_dglm(candidate: Candidate) -> Candidate:
    """Without what a subclass adds, which a mixture has no use for."""
    return Candidate(**{one.name: getattr(candidate, one.name) for one in fields(Candidate)})


def _grid(**choices: Sequence[object]) -> list[Candidate]:
    rows = itertools.product(*choices.values())
    return [Candidate(**dict(zip(choices, row, strict=True))) for row in rows]  # type: ignore[arg-type]


def default_candidates() -> list[Candidate]:
    variances = (0.003, 0.03, 0.15, 0.4, 1, 2.5, 6)
    return [
        *_grid(discount=(0.95, 0.98, 0.995), random_effect_variance=variances),
        *_grid(season=["none"], discount=(0.95, 0.99), random_effect_variance=variances[1::2]),
        *_grid(season=["own"], discount=(0.95, 0.99), random_effect_variance=(0.003, 0.1, 0.8)),
        *_grid(
            season=("shared", "own"), discount=(0.4, 0.75), random_effect_variance=(0.002, 0.02)
        ),
        *_grid(discount=[0.9], random_effect_variance=(0.03, 0.4, 1.5)),
        *_grid(discount=(0.9, 0.98), random_effect=[0.5]),
        *_grid(model=["dcmm"], discount=(0.95, 0.99), random_effect_variance=(0.1, 0.5, 1.5)),
        # For an item that stops or starts selling.
        *_grid(model=["dcmm"], discount=(0.7, 0.95, 0.99), random_effect_variance=[0.003]),
        *_grid(model=["dcmm"], discount=[0.7], random_effect_variance=[0.1]),
        *_grid(model=["dcmm"], season=["own"], random_effect=[0.6], random_effect_variance=[0.3]),
    ]


def by_structure(candidates: Sequence[Candidate], own: bool, shared: bool) -> list[list[Candidate]]:
    """Those of one model and season together. A season that there is not counts as none."""
    families: dict[tuple[str, str], dict[Candidate, None]] = {}
    for one in candidates:
        if not {"none": True, "own": own, "shared": shared}[one.season]:
            one = replace(one, season="none")
        families.setdefault((one.model, one.season), {})[one] = None
    return [list(family) for family in families.values()]


def specify(family: Sequence[Candidate], seasons: Sequence[Season], loadings: Loadings) -> Specs:
    """The parts of one family, with a value of each setting for each candidate."""

    def each(name: str) -> float | list[float]:
        values = [getattr(one, name) for one in family]
        return values if len(values) > 1 else values[0]

    model = _MODELS[family[0].model](
        components=[Level(discount=each("discount"))],
        seasons=seasons if family[0].season == "own" else (),
        discount=_SLOW_DISCOUNT,
        random_effect=each("random_effect"),
        random_effect_variance=each("random_effect_variance"),
    )
    specs = parts_of(model)
    return with_loadings(specs, loadings) if family[0].season == "shared" else specs


OF_THE_MIXTURE = "candidates", "factors", "aggregate", "memory", "tempering", "haste_penalty"


@dataclass(frozen=True, kw_only=True)
class MixtureSettings(Sharing):
    """The settings of the mixture. They are arguments of `Auto`, which describes them."""

    candidates: Sequence[Candidate] | None = None
    memory: float = 0.995
    tempering: float = 0.6
    haste_penalty: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.candidates is not None:
            given = listed(self.candidates)
            if not given or not all(isinstance(one, Candidate) for one in given):
                raise InputError(f"candidates must be gt.Candidate(...)s, not {self.candidates!r}")
            set_fields(self, candidates=tuple(one_dglm(one) for one in given))
        _set_number(self, "memory", "(0, 1]")
        _set_number(self, "tempering", "[0, inf)")
        _set_number(self, "haste_penalty", "[0, inf)")
