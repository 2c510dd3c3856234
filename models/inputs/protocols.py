"""What tables and backtests need from a model. Any class with these methods will do."""

import inspect
from collections.abc import Callable, Mapping, Sized
from typing import Any, Protocol

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.traits import traits_of

# Tables and backtests pass these to `fit` themselves.
_OWN_OPTIONS = ("y", "regressors", "device", "dtype", "seed", "backend", "progress")


class Model(Protocol):
    """`fit` returns an object with `forecast(horizon, *, samples, seed)`, giving a `Forecast`.

    That object may also have `update(y)`, `marginals(horizon)` and `impute()`.
    """

    def fit(
        self, y: Any, *, device: Any, dtype: Any, seed: Any, backend: Any, progress: Any
    ) -> Any: ...


def check_model(model: Any) -> Model:
    if isinstance(model, type) or not callable(getattr(model, "fit", None)):
        raise InputError(f"a model is an object such as gt.DCMM(), not {model!r}")
    return model


def accepts(method: Callable[..., Any], option: str) -> bool:
    """Whether a model's method names an option that not every model has."""
    return option in inspect.signature(method).parameters


def lean(model: Model) -> dict[str, bool]:
    """The options of a fit that is only to go forward."""
    return {"keep_data": False} if accepts(model.fit, "keep_data") else {}


def check_regressors(model: Model, regressors: Sized) -> None:
    if len(regressors) and not accepts(model.fit, "regressors"):
        raise InputError(f"{type(model).__name__} takes no regressors")


def check_imputing(model: Model) -> None:
    """The package's own models say whether they impute before a fit. Others are taken on trust."""
    own, name = type(model).__module__.startswith("gputensor."), type(model).__name__
    if own and not traits_of(model).imputes:
        raise InputError(f"{name} cannot impute; use PGDS, BLRHS or DCMM")


def check_fit_options(model: Model, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Further arguments of the model's `fit`, such as the number of chains."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"fit_options must map names to values, not {options!r}")
    for name in options or ():
        if name in _OWN_OPTIONS:
            raise InputError(f"{name} is not one of the fit_options; pass it as its own argument")
        if not accepts(model.fit, name):
            raise InputError(f"{type(model).__name__}.fit has no option {name!r}")
    return dict(options or {})


def imputing_options(model: Model, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Likewise, for a fit that must hold its data."""
    return dict.fromkeys(lean(model), True) | check_fit_options(model, options)
