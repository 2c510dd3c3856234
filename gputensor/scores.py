"""Scores, calibration checks and optimal point forecasts (Berry and West 2018, §3.3, §3.4, §5.2).

A score has one value for each cell, [series, horizon], and lower is better. It is NaN where the
observation is missing or the score is undefined: average with `nanmean`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import number, probabilities, whole_number
from gputensor.models.inputs.observations import as_series, as_tensor, choose_device
from gputensor.models.predictions.forecast import Forecast, by_chunks, ordered_samples
from gputensor.models.predictions.marginals import Marginals, device_of, pit_uniforms, pits_at

__all__ = [
    "Calibration",
    "absolute_error",
    "ape",
    "binary_calibration",
    "burstiness",
    "central_coverage",
    "crps",
    "hpd_by_horizon",
    "hpd_coverage",
    "log_score",
    "minus_one_median",
    "pinball",
    "randomized_pit",
    "relative_error",
    "relative_error_point",
    "rps",
    "scaled_squared_error",
    "zape",
    "zape_point",
]

_CRPS_LEVELS = tuple(step / 20 for step in range(1, 20))


def _observed(values: Any, shape: Sequence[int], device: torch.device) -> Tensor:
    observed = as_tensor("observed", values, device)
    if len(shape) == 2:
        observed = torch.atleast_2d(observed)
    if observed.shape != tuple(shape):
        raise InputError(
            f"observed has the shape {list(observed.shape)}, but the forecast has {list(shape)}"
        )
    return observed


def observed_for(forecast: Forecast | Marginals, values: Any) -> Tensor:
    if isinstance(forecast, Forecast):
        return _observed(values, forecast.shape[1:], forecast.device)
    if not isinstance(forecast, Marginals):
        raise InputError(f"a Forecast or Marginals is needed, not {type(forecast).__name__}")
    return _observed(values, forecast.batch_shape, device_of(forecast))


def _pair(point: Any, observed: Any) -> tuple[Tensor, Tensor]:
    point = as_tensor("the point forecast", point, choose_device(None, point))
    return point, _observed(observed, point.shape, point.device)


def _paths(forecast: Forecast) -> Forecast:
    if not isinstance(forecast, Forecast):
        raise InputError(f"this needs sample paths, a Forecast, not {type(forecast).__name__}")
    return forecast


def _from_ordered(
    forecast: Forecast, observed: Any, score: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """score(sorted samples [series, horizon, sample], y [series, horizon, 1]), chunk by chunk."""
    y = observed_for(_paths(forecast), observed)
    values = by_chunks(
        forecast, lambda chunk, rows: score(ordered_samples(chunk).double(), y[rows, :, None])
    )
    return values.masked_fill(y.isnan(), torch.nan)


def log_score(marginals: Marginals, observed: Any) -> Tensor:
    """The negative log probability of each observation under its marginal distribution.

    Lower is better. For one-step scores over a continuation, negate the fit's `log_prob`.
    """
    if not isinstance(marginals, Marginals):
        raise InputError(
            "the log score needs a closed-form distribution: pass fit.marginals(horizon)"
        )
    return -marginals.log_prob(observed_for(marginals, observed))


def pinball(forecast: Forecast | Marginals, observed: Any, levels: Sequence[float]) -> Tensor:
    """The loss of the forecast's quantiles at some levels, as [level, series, horizon].

    A quantile at the level α costs α for each unit that it is too low, and 1 − α if too high.
    """
    y, checked = observed_for(forecast, observed), probabilities("levels", levels)
    excess = forecast.quantile(checked) - y
    return ((excess >= 0).double() - y.new_tensor(checked)[:, None, None]) * excess


def crps(forecast: Forecast | Marginals, observed: Any) -> Tensor:
    """The continuous ranked probability score of each cell, in the units of the data.

    It measures the distance from the whole forecast distribution to the observation, so lower is
    better. It is twice the mean pinball loss at the levels 0.05, 0.10, …, 0.95.
    """
    return 2 * pinball(forecast, observed, _CRPS_LEVELS).mean(0)


def rps(forecast: Forecast, observed: Any) -> Tensor:
    """The ranked probability score of each cell, which is the exact CRPS of the paths.

    For counts it is Σⱼ (P(j) − 1(y ≤ j))², with P the paths' cdf. Lower is better.
    """

    def score(ordered: Tensor, y: Tensor) -> Tensor:
        samples = ordered.shape[-1]
        levels = (torch.arange(samples, dtype=y.dtype, device=y.device) + 0.5) / samples
        return 2 * (((ordered >= y).double() - levels) * (ordered - y)).mean(-1)

    return _from_ordered(forecast, observed, score)


def scaled_squared_error(point: Any, observed: Any, history: Any) -> Tensor:
    """The squared error of a point forecast, over the square of the series' mean in `history`.

    Its mean is the sMSE, by which the forecast's mean is best. It is NaN if the history is zero.
    """
    point = as_tensor("the point forecast", point, choose_device(None, point))
    point, y = _pair(torch.atleast_2d(point), observed)
    past = torch.atleast_2d(as_tensor("history", history, y.device))
    if past.ndim != 2 or len(past) != len(y):
        raise InputError(f"history must be [{len(y)}, time], not {list(past.shape)}")
    scale = past.nanmean(1, keepdim=True)
    return ((y - point) / scale).square().masked_fill(scale == 0, torch.nan)


def absolute_error(point: Any, observed: Any) -> Tensor:
    """The distance from a point forecast to each observation. The median is best by it."""
    point, y = _pair(point, observed)
    return (y - point).abs()


def relative_error(point: Any, observed: Any) -> Tensor:
    """The error |observed − point| / (1 + observed) of each cell. Its mean is the MRE.

    `relative_error_point` gives the point forecast that is best by it.
    """
    point, y = _pair(point, observed)
    return (y - point).abs() / (1 + y.abs())


def ape(point: Any, observed: Any) -> Tensor:
    """The absolute percentage error |1 − point / observed|, which is NaN at a zero.

    `minus_one_median` gives the point forecast that is best by it.
    """
    point, y = _pair(point, observed)
    return (1 - point / y).abs().masked_fill(y == 0, torch.nan)


def zape(point: Any, observed: Any, *, zero_cost: float = 1.0) -> Tensor:
    """The absolute percentage error, but with the loss `zero_cost` × point at a zero.

    `zape_point` gives the point forecast that is best by it.
    """
    point, y = _pair(point, observed)
    cost = number("zero_cost", zero_cost, "(0, inf)")
    return torch.where(y == 0, cost * point.abs(), ape(point, y))


def _weighted_median(forecast: Forecast, weigh: Callable[[Tensor], Tensor]) -> Tensor:
    """The f that minimises Σ weigh(y) |y − f| over the paths."""

    def median(chunk: Forecast, _: slice) -> Tensor:
        ordered = ordered_samples(chunk)
        mass = repeatable.cumsum(weigh(ordered.double().abs()), -1)
        return ordered.gather(-1, torch.searchsorted(mass, mass[..., -1:] / 2))[..., 0]

    return by_chunks(_paths(forecast), median)


def relative_error_point(forecast: Forecast) -> Tensor:
    """The point forecast that is best by `relative_error`: the median of p(y) / (1 + y)."""
    return _weighted_median(forecast, lambda y: 1 / (1 + y))


def minus_one_median(forecast: Forecast) -> Tensor:
    """The point forecast that is best by `ape`: the median of p(y) / y over y > 0.

    It is 1 where every path is zero.
    """
    median = _weighted_median(forecast, lambda y: torch.where(y > 0, 1 / y, 0.0))
    return median.masked_fill(median == 0, 1.0)


def zape_point(forecast: Forecast, *, zero_cost: float = 1.0) -> Tensor:
    """The point forecast that is best by `zape`.

    It is the median of p(y) / y, with the weight `zero_cost` × p(0) at zero.
    """
    cost = number("zero_cost", zero_cost, "(0, inf)")
    return _weighted_median(forecast, lambda y: torch.where(y > 0, 1 / y, cost))


def randomized_pit(
    forecast: Forecast | Marginals, observed: Any, *, seed: int | None = None
) -> Tensor:
    """Where each observation fell in its forecast, as a number from 0 to 1.

    It is a uniform draw between P(Y < y) and P(Y ≤ y). If the forecast's probabilities are right,
    the results are uniform, so nine in ten lie between 0.05 and 0.95.
    """
    y = observed_for(forecast, observed)
    return pits_at(forecast, y, pit_uniforms(y.shape, seed, y))


def central_coverage(forecast: Forecast | Marginals, observed: Any, level: float) -> Tensor:
    """1 where the observation is in the central interval of this level, and 0 elsewhere.

    The interval includes its ends, so with counts the mean is above the level even for a sound
    forecast. `randomized_pit` has no such bias.
    """
    y, tail = observed_for(forecast, observed), (1 - number("level", level, "(0, 1)")) / 2
    low, high = forecast.quantile([tail, 1 - tail])
    return ((low <= y) & (y <= high)).double().masked_fill(y.isnan(), torch.nan)


def hpd_coverage(forecast: Forecast, observed: Any, level: float) -> Tensor:
    """1 where y is among the most probable values that together reach `level`.

    Real values, and counts too spread out for the paths to tell apart, are binned first, at the
    Freedman–Diaconis width. Of equally frequent bins, the one nearer the median comes first.
    """
    level = number("level", level, "(0, 1)")

    def covered(ordered: Tensor, y: Tensor) -> Tensor:
        samples = ordered.shape[-1]
        low, median, high = (ordered[..., samples * k // 4, None] for k in (1, 2, 3))
        width = 2 * (high - low) / samples ** (1 / 3)
        whole = (ordered.frac() == 0).all(-1, keepdim=True)
        width = torch.where(whole | (width == 0), width.round().clamp(min=1), width)
        bins, own = ((ordered - median) / width + 0.5).floor(), ((y - median) / width + 0.5).floor()

        def rank(values: Tensor) -> Tensor:
            count = torch.searchsorted(bins, values, right=True) - torch.searchsorted(bins, values)
            return count + 0.5 / (1 + (values + 0.25).abs())

        return ((rank(bins) > rank(own)).sum(-1) < level * samples).double()

    return _from_ordered(forecast, observed, covered)


def hpd_by_horizon(forecast: Forecast, observed: Any, levels: Sequence[float]) -> Tensor:
    """[level, horizon]: the share of the series whose y is in the region of `hpd_coverage`."""
    checked = probabilities("levels", levels)
    return torch.stack([hpd_coverage(forecast, observed, level).nanmean(0) for level in checked])


def burstiness(y: Any) -> Tensor:
    """[series]: the mean absolute change from one step to the next, over the mean.

    Its mean over series is the B̂ of Schein, Zhou and Wallach (2016). Undefined for all zeros.
    """
    values = as_series(y, "nonnegative", choose_device(None, y), torch.float64)
    return values.diff().abs().nanmean(1) / values.nanmean(1)


class Calibration(NamedTuple):
    """How often an event came, for each bin of its forecast probability that is not empty.

    `probability` is a bin's mean forecast, `frequency` the share of its `cells` with the event, and
    `low` to `high` a 95% interval for that share.
    """

    probability: Tensor  # the mean forecast
    frequency: Tensor  # the share of events
    cells: Tensor
    low: Tensor  # Wilson's 95% interval for the frequency
    high: Tensor


def binary_calibration(probability: Any, observed: Any, *, bins: int = 10) -> Calibration:
    """Compare forecasts of P(y > 0) with how often y > 0, in equal bins over their range."""
    probability, y = _pair(probability, observed)
    probability, event = probability[~y.isnan()], y[~y.isnan()] > 0
    if not len(event) or not ((probability >= 0) & (probability <= 1)).all():
        raise InputError(
            "calibration needs at least one observation, and probabilities from 0 to 1"
        )
    steps = whole_number("bins", bins) + 1
    low, high = probability.min(), probability.max()
    edges = torch.linspace(low, high, steps, dtype=y.dtype, device=y.device)
    buckets = torch.bucketize(probability, edges[1:-1])
    _, index, cells = buckets.unique(return_inverse=True, return_counts=True)
    mean, frequency = (index.bincount(values) / cells for values in (probability, event.double()))
    pull = 1.959963984540054**2 / cells.double()
    centre = (frequency + pull / 2) / (1 + pull)
    half = (pull * frequency * (1 - frequency) + pull * pull / 4).sqrt() / (1 + pull)
    return Calibration(mean, frequency, cells, centre - half, centre + half)
