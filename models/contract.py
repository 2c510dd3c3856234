"""How tables and backtests call any model, ours or a user's: with a batch, and by its traits."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import Traits, traits_of
from gputensor.models.predictions.forecast import Forecast
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.storage.stored_fit import StoredFit

# Tables and backtests pass these to `fit` themselves.
_OWN_OPTIONS = ("y", "regressors", "device", "dtype", "seed", "backend", "progress")


class Model(Protocol):
    """`fit` returns an object with `forecast(horizon, *, samples, seed)`, giving a `Forecast`.

    That object may also have `update(y)`, `one_step(y)`, `marginals(horizon)` and `impute()`.
    """

    def fit(
        self, y: Any, *, device: Any, dtype: Any, seed: Any, backend: Any, progress: Any
    ) -> Any: ...


def check_model(model: Any) -> Model:
    if isinstance(model, type) or not callable(getattr(model, "fit", None)):
        raise InputError(f"a model is an object such as gt.DCMM(), not {model!r}")
    return model


def traits_of_fit(fit: Any) -> Traits:
    """Those of its model. Only a user's own fit has to be asked what it offers."""
    if isinstance(fit, StoredFit):
        return traits_of(fit.model)
    return Traits(
        "real",
        restore=lambda *_: fit,
        is_own=False,
        is_filter=hasattr(fit, "update"),
        has_one_step=hasattr(fit, "one_step"),
        has_marginals=hasattr(fit, "marginals"),
    )


def was_interrupted(fit: Any) -> bool:
    """Whether Ctrl-C cut its run short."""
    return getattr(fit, "interrupted", False)


def check_inputs(model: Model, *, regressors: bool = False, groups: bool = False) -> None:
    """Refuse the inputs that there are, if the model cannot take them."""
    inputs, name = traits_of(model).inputs, type(model).__name__
    if regressors and "regressors" not in inputs:
        raise InputError(f"{name} takes no regressors")
    if groups and "groups" not in inputs:
        raise InputError(f"{name} takes no groups; use Auto or MultiScale")


def check_imputing(model: Model) -> None:
    if not traits_of(model).imputes:
        raise InputError(f"{type(model).__name__} cannot impute; use PGDS, BLRHS or DCMM")


def fit_defaults(model: Any) -> dict[str, Any]:
    """The options of a model's `fit` by name, with their defaults."""
    return {name: one.default for name, one in inspect.signature(model.fit).parameters.items()}


def check_fit_options(model: Model, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Further arguments of the model's `fit`, such as the number of chains."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"fit_options must map names to values, not {options!r}")
    for name in options or ():
        if name in _OWN_OPTIONS:
            raise InputError(f"{name} is not one of the fit_options; pass it as its own argument")
        if name not in fit_defaults(model):
            raise InputError(f"{type(model).__name__}.fit has no option {name!r}")
    return dict(options or {})


def imputing_options(model: Model, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Likewise, for a fit that must hold its data."""
    keeping = {"keep_data": True} if traits_of(model).can_drop_data else {}
    return keeping | check_fit_options(model, options)


def _call(method: Callable[..., Any], traits: Traits, batch: Batch, first: Any, **rest: Any) -> Any:
    """first: y or the horizon, for a method that takes the batch's fields one by one."""
    if traits.takes_batch:
        return method(batch, **rest)
    if regressors := batch.as_regressors():
        rest["regressors"] = regressors
    return method(first, **rest)


def _reporting(method: Callable[..., Any], traits: Traits, progress: Progress) -> dict[str, Any]:
    reports = traits.is_own or "progress" in inspect.signature(method).parameters
    return {"progress": progress} if reports else {}


def fit_batch(
    model: Model,
    batch: Batch,
    options: RunOptions,
    fit_options: Mapping[str, Any],
    progress: Progress = False,
) -> Any:
    """A fit that is only to go forward, and so need not keep its data."""
    traits = traits_of(model)
    arguments: dict[str, Any] = {"keep_data": False} if traits.can_drop_data else {}
    arguments |= {**fit_options, **options.as_arguments(), "progress": progress}
    if batch.groups and not traits.takes_batch:
        arguments["groups"] = batch.groups
    return _call(model.fit, traits, batch, batch.y, **arguments)


def update_of(fit: Any, later: Batch, progress: Progress = False) -> Any:
    traits = traits_of_fit(fit)
    return _call(fit.update, traits, later, later.y, **_reporting(fit.update, traits, progress))


def one_step_of(fit: Any, later: Batch) -> Marginals:
    return _call(fit.one_step, traits_of_fit(fit), later, later.y)


def marginals_of(fit: Any, future: Batch) -> Marginals:
    return _call(fit.marginals, traits_of_fit(fit), future, future.steps)


def for_totals(model: Model, fit: Any, totals: Mapping[str, Any]) -> Any:
    """The fit whose paths are to be added up. totals: the groupings of series for that."""
    with_shocks = traits_of(model).with_shocks
    return with_shocks(fit, totals) if totals and with_shocks else fit


def forecast_of(
    fit: Any, future: Batch, samples: int, seed: int | None, progress: Progress = False
) -> Forecast:
    traits, draw = traits_of_fit(fit), fit.forecast
    reporting = _reporting(draw, traits, progress)
    return _call(draw, traits, future, future.steps, samples=samples, seed=seed, **reporting)
