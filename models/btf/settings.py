"""The settings of the model."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import (
    as_array,
    flag,
    gamma_prior,
    listed,
    number,
    one_of,
    set_fields,
    whole_number,
)
from gputensor.models.inputs.likelihood import HasLikelihood, Likelihood, check_likelihood

CORE_LIMIT = 2**16
# A level is one byte, and the last value marks a missing count.
LEVEL_LIMIT = 255
# By default, more series than this are each fitted alone.
JOINT_UP_TO = 10

PAPER: dict[str, Any] = {
    "kernel": "poisson",
    "levels": "mixture",
    "pretraining": 0.75,
    "ordered": False,
    "rate_prior": "midrange",
    "mixture_prior": (1.0, 1.0),
    "mixture_concentration": 1.0,
}


@dataclass(frozen=True, kw_only=True)
class Settings(HasLikelihood):
    max_lag: int = 10
    joint: bool | None = None
    kernel: Likelihood = "negative_binomial"
    levels: Literal["quantile", "mixture", "raw"] | tuple[float, ...] = "quantile"
    max_levels: int | None = None
    pretraining: int | float = 0
    ordered: bool = True
    classes: tuple[Any, ...] | None = None
    max_core: int = 1024
    atoms: int = 100
    lag_penalty: float = 0.5
    class_concentration: float = 0.1
    atom_concentration: float = 1.0
    rate_prior: Literal["midrange"] | tuple[float, float] | None = None
    mixture_prior: tuple[float, float] | None = None
    mixture_concentration: float = 0.01

    def __post_init__(self) -> None:
        check_likelihood(self.likelihood)
        most, rate_prior = self.max_levels, self.rate_prior
        named_prior = isinstance(rate_prior, str)
        if named_prior:
            one_of("rate_prior, if it is a name,", rate_prior, ("midrange",))
        priors = "class_concentration", "atom_concentration", "mixture_concentration"
        set_fields(
            self,
            max_lag=whole_number("max_lag", self.max_lag),
            joint=None if self.joint is None else flag("joint", self.joint),
            levels=_check_levels(self.levels),
            max_levels=None if most is None else _at_most("max_levels", most, LEVEL_LIMIT),
            pretraining=_check_pretraining(self.pretraining),
            ordered=flag("ordered", self.ordered),
            max_core=_at_most("max_core", self.max_core, CORE_LIMIT),
            atoms=whole_number("atoms", self.atoms),
            lag_penalty=number("lag_penalty", self.lag_penalty, "[0, 1e12]"),
            **{name: number(name, getattr(self, name), "[1e-12, 1e12]") for name in priors},
            rate_prior=rate_prior if named_prior else gamma_prior("rate_prior", rate_prior),
            mixture_prior=gamma_prior("mixture_prior", self.mixture_prior),
        )
        if self.classes is not None:
            set_fields(self, classes=self._checked_classes())

    def _checked_classes(self) -> tuple[Any, ...]:
        try:
            classes = as_array(self.classes)
        except ValueError:
            classes = np.zeros(0)
        shaped = 1 <= classes.ndim <= 3 and classes.shape[-1] == self.max_lag and classes.size
        if not shaped or classes.dtype.kind not in "iu" or (classes < 1).any():
            raise InputError(
                f"classes must be whole numbers from 1 on for each of the {self.max_lag} lags, "
                f"as [lag] or [series, source series, lag]; not {self.classes!r}"
            )
        return _as_tuples(classes.tolist())


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _at_most(name: str, value: object, limit: int) -> int:
    if (checked := whole_number(name, value)) > limit:
        raise InputError(f"{name} is {checked:,}, past the limit of {limit:,}")
    return checked


def _check_pretraining(value: Any) -> int | float:
    if isinstance(value, float | np.floating):
        return number("pretraining, as a share of the steps,", value, "[0, 1)")
    return whole_number("pretraining", value, least=0)


def _check_levels(levels: Any) -> str | tuple[float, ...]:
    if isinstance(levels, str):
        one_of("levels, if it is a name,", levels, ("quantile", "mixture", "raw"))
        return levels
    if np.ndim(as_array(levels)) == 0:
        raise InputError(f"levels must be a name or thresholds, not {levels!r}; see max_levels")
    cuts = tuple(number("each of levels", cut, "(0, inf)") for cut in listed(as_array(levels)))
    if len(cuts) >= LEVEL_LIMIT or (np.diff(cuts) <= 0).any():
        raise InputError(f"levels must be at most {LEVEL_LIMIT - 1} increasing thresholds")
    return cuts


def is_joint(settings: Settings, series: int) -> bool:
    if settings.joint is not None:
        return settings.joint
    if settings.classes is None:
        return series <= JOINT_UP_TO
    return np.shape(settings.classes)[-2:-1] > (1,)


def predictor_shape(settings: Settings, series: int) -> tuple[int, int, int]:
    """[series, source series, lag]"""
    return series, series if is_joint(settings, series) else 1, settings.max_lag


def fixed_classes(settings: Settings, level_counts: Tensor) -> Tensor:
    """[series, predictor], like the predictors' numbers of levels, which bound them."""
    classes = level_counts.new_tensor(settings.classes)
    shape = predictor_shape(settings, len(level_counts))
    try:
        classes = classes.expand(shape).flatten(1).minimum(level_counts)
    except RuntimeError:
        raise InputError(
            f"classes has the shape {list(classes.shape)}, which does not broadcast to "
            f"[series, source series, lag] = {list(shape)}"
        ) from None
    core, series_index = classes.double().prod(1).max(0)
    if core > settings.max_core:
        raise InputError(
            f"the classes of series {int(series_index)} make a core of {float(core):,.0f} "
            f"cells, past max_core={settings.max_core:,}; use fewer, or raise it"
        )
    return classes


def pretraining_steps(settings: Settings, steps: int) -> int:
    given = settings.pretraining
    return given if isinstance(given, int) else math.ceil(round(given * steps, 6))
