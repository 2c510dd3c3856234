"""Bayesian forecasting, imputation and factorisation of count time series, batched in PyTorch.

For a data frame or a file, begin with `forecast`, `backtest` or `impute`. For arrays and tensors,
make a model such as `Auto()`, `PGDS()` or `BLRHS()`, and call its `fit`.

The names in `__all__` are the public interface. They load on first use, so importing the package
imports neither torch, Numba nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gputensor import forking, terminal
from gputensor.models.running import progress as _progress

if TYPE_CHECKING:
    from gputensor import plot, scores
    from gputensor.data import example_file
    from gputensor.fitting.table_fit import TableFit
    from gputensor.fitting.table_paths import TableForecast
    from gputensor.jobs.backtesting import backtest
    from gputensor.jobs.calendar_tensors import count_events, fold_calendar
    from gputensor.jobs.explaining import explain
    from gputensor.jobs.explanation import Explanation
    from gputensor.jobs.forecasting import fit, forecast
    from gputensor.jobs.imputing import impute
    from gputensor.jobs.loading import load
    from gputensor.jobs.monitoring import unusual
    from gputensor.kernels.runtime.errors import InputError
    from gputensor.models.auto.candidates import Candidate
    from gputensor.models.auto.fit import AutoFit
    from gputensor.models.auto.model import Auto
    from gputensor.models.blrhs.fit import BLRHSFit
    from gputensor.models.blrhs.least_squares import LeastSquares, LeastSquaresFit
    from gputensor.models.blrhs.model import BLRHS
    from gputensor.models.blrhs.structure import Structure
    from gputensor.models.btf.fit import BTFFit
    from gputensor.models.btf.model import BTF
    from gputensor.models.chains.summary import Summary
    from gputensor.models.dglm.components import Level, Regression, Season, Slope
    from gputensor.models.dglm.fit import DGLMFit
    from gputensor.models.dglm.layers import DCMMLayer, DGLMLayer
    from gputensor.models.dglm.models import DCMM, BernoulliDGLM, NormalDLM, PoissonDGLM
    from gputensor.models.dglm.prior import Prior
    from gputensor.models.empirical.model import Empirical, EmpiricalFit
    from gputensor.models.inar.fit import INARFit, PYINARFit
    from gputensor.models.inar.model import INAR
    from gputensor.models.inar.pyinar import PYINAR
    from gputensor.models.multiscale.fit import MultiScaleFit
    from gputensor.models.multiscale.model import MultiScale
    from gputensor.models.par.fit import PARFit
    from gputensor.models.par.model import PAR
    from gputensor.models.pgds.fit import PGDSFit
    from gputensor.models.pgds.model import PGDS
    from gputensor.models.predictions.forecast import Forecast
    from gputensor.models.predictions.marginals import Marginals
    from gputensor.models.predictions.rolling import rolling_forecasts
    from gputensor.models.running.team import distributed
    from gputensor.models.tensors.folding import fold, unfold
    from gputensor.models.tensors.named import NamedTensor

__version__ = "0.3.0"

__all__ = [
    "BLRHS",
    "BTF",
    "DCMM",
    "INAR",
    "PAR",
    "PGDS",
    "PYINAR",
    "Auto",
    "AutoFit",
    "BLRHSFit",
    "BTFFit",
    "BernoulliDGLM",
    "Candidate",
    "DCMMLayer",
    "DGLMFit",
    "DGLMLayer",
    "Empirical",
    "EmpiricalFit",
    "Explanation",
    "Forecast",
    "INARFit",
    "InputError",
    "LeastSquares",
    "LeastSquaresFit",
    "Level",
    "Marginals",
    "MultiScale",
    "MultiScaleFit",
    "NamedTensor",
    "NormalDLM",
    "PARFit",
    "PGDSFit",
    "PYINARFit",
    "PoissonDGLM",
    "Prior",
    "Regression",
    "Season",
    "Slope",
    "Structure",
    "Summary",
    "TableFit",
    "TableForecast",
    "backtest",
    "count_events",
    "distributed",
    "example_file",
    "explain",
    "fit",
    "fold",
    "fold_calendar",
    "forecast",
    "impute",
    "load",
    "plot",
    "rolling_forecasts",
    "scores",
    "unfold",
    "unusual",
]

_SUBMODULES = ("plot", "scores")
_HOMES = {
    "jobs.backtesting": ("backtest",),
    "jobs.calendar_tensors": ("count_events", "fold_calendar"),
    "jobs.forecasting": ("fit", "forecast"),
    "fitting.table_fit": ("TableFit",),
    "fitting.table_paths": ("TableForecast",),
    "jobs.explaining": ("explain",),
    "jobs.explanation": ("Explanation",),
    "jobs.imputing": ("impute",),
    "kernels.runtime.errors": ("InputError",),
    "models.blrhs.fit": ("BLRHSFit",),
    "models.blrhs.least_squares": ("LeastSquares", "LeastSquaresFit"),
    "models.blrhs.model": ("BLRHS",),
    "models.blrhs.structure": ("Structure",),
    "models.btf.fit": ("BTFFit",),
    "models.btf.model": ("BTF",),
    "models.chains.summary": ("Summary",),
    "models.dglm.components": ("Level", "Regression", "Season", "Slope"),
    "models.dglm.fit": ("DGLMFit",),
    "models.dglm.layers": ("DCMMLayer", "DGLMLayer"),
    "models.dglm.models": ("DCMM", "BernoulliDGLM", "NormalDLM", "PoissonDGLM"),
    "models.dglm.prior": ("Prior",),
    "models.empirical.model": ("Empirical", "EmpiricalFit"),
    "models.predictions.forecast": ("Forecast",),
    "models.inar.fit": ("INARFit", "PYINARFit"),
    "models.inar.model": ("INAR",),
    "models.inar.pyinar": ("PYINAR",),
    "models.predictions.marginals": ("Marginals",),
    "models.auto.fit": ("AutoFit",),
    "models.auto.model": ("Auto",),
    "models.auto.candidates": ("Candidate",),
    "models.multiscale.fit": ("MultiScaleFit",),
    "models.multiscale.model": ("MultiScale",),
    "models.par.fit": ("PARFit",),
    "models.par.model": ("PAR",),
    "models.pgds.fit": ("PGDSFit",),
    "models.pgds.model": ("PGDS",),
    "models.predictions.rolling": ("rolling_forecasts",),
    "models.tensors.folding": ("fold", "unfold"),
    "models.tensors.named": ("NamedTensor",),
    "models.running.team": ("distributed",),
    "jobs.loading": ("load",),
    "data": ("example_file",),
    "jobs.monitoring": ("unusual",),
}

_progress.open_bar = terminal.progress_bar
forking.watch()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"gputensor.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gputensor.{home}"), name)
    raise AttributeError(f"module 'gputensor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
