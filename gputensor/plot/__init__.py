"""Pictures. Each function returns a matplotlib figure, and leaves pyplot's state alone.

One that takes a fit also takes what `gt.fit` returns, and then shows its names and times.
"""

from typing import TYPE_CHECKING, Any

from gputensor.plot.chains import ranks, traces
from gputensor.plot.clusters import elbow, scaling, sensitivity
from gputensor.plot.factors import components, elbo, lag_inclusion, season_map, transitions, weights
from gputensor.plot.lags import criteria, regions, structure
from gputensor.plot.reliability import calibration, coverage, hpd_coverage, pit

if TYPE_CHECKING:
    from gputensor.plot.forecasts import fan

__all__ = [
    "calibration",
    "components",
    "coverage",
    "criteria",
    "elbo",
    "elbow",
    "fan",
    "hpd_coverage",
    "lag_inclusion",
    "pit",
    "ranks",
    "regions",
    "scaling",
    "season_map",
    "sensitivity",
    "structure",
    "traces",
    "transitions",
    "weights",
]


def __getattr__(name: str) -> Any:
    """Only `fan` reads tables, so only it loads polars."""
    if name != "fan":
        raise AttributeError(f"module 'gputensor.plot' has no attribute {name!r}")
    from gputensor.plot.forecasts import fan

    return fan


def __dir__() -> list[str]:
    return __all__
