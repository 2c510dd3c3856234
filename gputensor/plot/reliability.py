"""Whether forecasts are as sure as they should be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from gputensor import scores
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.models.predictions.forecast import Forecast
from gputensor.models.predictions.marginals import Marginals
from gputensor.plot.canvas import as_numpy, panels, title

SQUARE = 3.7, 3.1
_LEVELS = np.arange(1, 20) / 20


def _observed(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise InputError("every observation is missing, so there is nothing to draw")
    return values[~np.isnan(values)]


def draw_pit(axes: Axes, values: np.ndarray, bins: int) -> None:
    values = _observed(values)
    low, high = np.array(stats.binom.interval(0.95, len(values), 1 / bins)) * bins / len(values)
    axes.hist(values, bins, range=(0, 1), density=True, color="C0", rwidth=0.92)
    axes.axhspan(low, high, color="0.3", alpha=0.25, lw=0)
    axes.axhline(1, color="0.2", lw=1)
    axes.set(xlabel="randomised PIT", ylabel="density", xlim=(0, 1))
    title(axes, "PIT: flat is calibrated")


def draw_coverage(axes: Axes, values: np.ndarray) -> None:
    distances = np.sort(2 * np.abs(_observed(values) - 0.5))
    axes.plot([0, 1], [0, 1], color="0.5", lw=1, ls="--")
    shares = distances.searchsorted(_LEVELS) / len(distances)
    axes.plot(_LEVELS, shares, "o-", ms=3, label="randomised ends")
    axes.set(xlabel="level of the central interval", ylabel="share of counts inside")
    title(axes, "Coverage: below the line is too sure")


def draw_calibration(axes: Axes, found: scores.Calibration) -> None:
    chance, share, _, low, high = map(as_numpy, found)
    axes.plot([0, 1], [0, 1], color="0.5", lw=1, ls="--")
    axes.errorbar(chance, share, np.abs([share - low, high - share]), fmt="o", ms=4, capsize=2)
    axes.set(xlabel="forecast chance of a count above zero", ylabel="share above zero")
    title(axes, "Zero or not, with 95% intervals")


def pit(
    forecast: Forecast | Marginals, observed: Any, *, bins: int = 10, seed: int | None = 0
) -> Figure:
    """A histogram of the randomised PIT. The band holds 95% of the bars of independent cells."""
    figure, (axes,) = panels(1, size=SQUARE)
    values = as_numpy(scores.randomized_pit(forecast, observed, seed=seed))
    draw_pit(axes, values, whole_number("bins", bins))
    return figure


def coverage(forecast: Forecast | Marginals, observed: Any, *, seed: int | None = 0) -> Figure:
    """The share of counts in central intervals. With their ends included, counts over-cover."""
    figure, (axes,) = panels(1, size=SQUARE)
    draw_coverage(axes, as_numpy(scores.randomized_pit(forecast, observed, seed=seed)))
    levels = _LEVELS[1::2]
    shares = [float(scores.central_coverage(forecast, observed, p).nanmean()) for p in levels]
    axes.plot(levels, shares, "s-", ms=3, label="ends included")
    axes.legend(frameon=False, loc="lower right")
    return figure


def hpd_coverage(
    forecast: Forecast, observed: Any, *, horizons: Sequence[int] | None = None
) -> Figure:
    """The share of counts in the densest regions, as in Berry and West's Figure 2.

    horizons: counted from 1, each with a curve. Default: the first, the middle and the last.
    """
    levels = [float(level) for level in _LEVELS]
    shares = as_numpy(scores.hpd_by_horizon(forecast, observed, levels))
    last = shares.shape[1]
    figure, (axes,) = panels(1, size=SQUARE)
    axes.plot([0, 1], [0, 1], color="0.5", lw=1, ls="--")
    for horizon in sorted({1, (last + 1) // 2, last}) if horizons is None else listed(horizons):
        if whole_number("each of horizons", horizon) > last:
            raise InputError(f"the forecast has {last} steps, and so no horizon {horizon}")
        axes.plot(levels, shares[:, horizon - 1], "o-", ms=3, label=f"{horizon} ahead")
    axes.set(xlabel="level of the densest region", ylabel="share of counts inside")
    axes.legend(frameon=False, loc="lower right")
    title(axes, "Coverage: below the line is too sure")
    return figure


def calibration(forecast: Forecast | Marginals, observed: Any, *, bins: int = 10) -> Figure:
    """How often a count was above zero, against the forecast chance of that."""
    y = scores.observed_for(forecast, observed)
    figure, (axes,) = panels(1, size=SQUARE)
    chances = (1 - forecast.cdf(0)).clamp(0, 1)
    draw_calibration(axes, scores.binary_calibration(chances, y, bins=bins))
    return figure
