"""Bayesian forecasting, imputation and factorisation of count time series, batched in PyTorch.

For a data frame or a file, begin with `forecast`, `backtest` or `impute`. For arrays and tensors,
make a model such as `Auto()`, `PGDS()` or `BLRHS()`, and call its `fit`.

The names in `__all__` are the public interface. They load on first use, so importing the package
imports neither torch, Numba nor matplotlib.
"""

from importlib import import_module
from typing import Any

from gputensor import forks, terminal
from gputensor.models import registry as _registry
from gputensor.models.execution import progress as _progress

__version__ = "0.3.0"

_SUBMODULES = ("plot", "scores")
# All but the models, their fits and their settings, which the registry lists.
_EXPORTS = {
    "data": ("example_file",),
    "fits.table_fit": ("TableFit",),
    "fits.table_paths": ("TableForecast",),
    "jobs.backtests": ("backtest",),
    "jobs.calendar_tensors": ("count_events", "fold_calendar"),
    "jobs.explanation": ("Explanation", "explain"),
    "jobs.forecasts": ("fit", "forecast"),
    "jobs.imputation": ("impute",),
    "jobs.saved_fits": ("load",),
    "jobs.alarms": ("unusual",),
    "kernels.runtime.errors": ("InputError",),
    "models.chains.summary": ("Summary",),
    "models.dglm.layers": ("DCMMLayer", "DGLMLayer"),
    "models.dglm.prior": ("Prior",),
    "models.predictions.forecast": ("Forecast",),
    "models.predictions.marginals": ("Marginals",),
    "models.rolling_origins": ("rolling_forecasts",),
    "models.execution.process_group": ("distributed",),
    "models.tensors.folds": ("fold", "unfold"),
    "models.tensors.named": ("NamedTensor",),
}
_HOMES = {name: f"gputensor.{module}" for module, names in _EXPORTS.items() for name in names}
_HOMES |= _registry.CONSTRUCTIBLE | _registry.FITS

__all__ = sorted([*_HOMES, *_SUBMODULES])

_progress.open_bar = terminal.progress_bar
forks.watch()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"gputensor.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'gputensor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
