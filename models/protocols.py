"""What tables and backtests need from a model. Any class with these methods will do."""

import inspect
from collections.abc import Callable, Sized
from typing import Any, Protocol

from gputensor.kernels.errors import InputError


class Model(Protocol):
    """`fit` returns an object with `forecast(horizon, *, samples, seed)`, giving a `Forecast`.

    That object may also have `update(y)` and `marginals(horizon)`.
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


def check_regressors(model: Model, regressors: Sized) -> None:
    if len(regressors) and not accepts(model.fit, "regressors"):
        raise InputError(f"{type(model).__name__} takes no regressors")
