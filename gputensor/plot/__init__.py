"""Pictures. Each function returns a matplotlib figure, and leaves pyplot's state alone.

One that takes a fit also takes what `gt.fit` returns, and then shows its names and times.
"""

from gputensor.plot.chains import ranks, traces
from gputensor.plot.clusters import elbow, scaling, sensitivity
from gputensor.plot.factors import components, elbo, lag_inclusion, season_map, transitions, weights
from gputensor.plot.forecasts import fan
from gputensor.plot.reliability import calibration, coverage, pit

__all__ = [
    "calibration",
    "components",
    "coverage",
    "elbo",
    "elbow",
    "fan",
    "lag_inclusion",
    "pit",
    "ranks",
    "scaling",
    "season_map",
    "sensitivity",
    "traces",
    "transitions",
    "weights",
]
