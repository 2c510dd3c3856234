"""Forecast the next cycles from the fitted ones.

The errors that the predictions have made one cycle ahead, on the square-root scale, are recombined
with normal weights. All cells of a path share those weights, so they change together as they did in
the past.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.execution.chunks import CHUNK_CELLS, row_chunks
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions.forecast import Forecast, drawn_forecast

MOST_CYCLES = 52
_SMOOTHINGS = (1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05)

# For some series, their last fitted cycles: [series, cycle, step of the cycle].
History = Callable[[Tensor], Tensor]


def smooth(history: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
    """The last level [series, step], and the past errors [series, cycle − 1, step]."""
    level, errors = history[:, 0], history[:, 1:].sqrt()
    for cycle in range(1, history.shape[1]):
        errors[:, cycle - 1] -= level.sqrt()
        level = level.lerp(history[:, cycle], max(smoothing, 1 / (cycle + 1)))
    return level, errors


def choose_smoothing(history: History, shape: tuple[int, int, int], device: torch.device) -> float:
    """The one with the least past errors, over evenly spaced series."""
    series, cycles, period = shape
    count = min(series, max(CHUNK_CELLS // (4 * cycles * period), 1))
    sample = history(torch.arange(count, device=device) * series // count)
    return min(_SMOOTHINGS, key=lambda weight: float(smooth(sample, weight)[1].square().sum()))


class Course(NamedTuple):
    """How the cycles go on."""

    # For some series: the means [series, cycle ahead, step], and the past errors as in `smooth`.
    of_series: Callable[[Tensor], tuple[Tensor, Tensor]]
    lasting: Tensor  # [ahead]: the share of an error that is left so many cycles later, from 1


def level_course(history: History, smoothing: float, ahead: int, device: torch.device) -> Course:
    """Every cycle has the exponentially weighted mean of the fitted ones."""

    def of_series(series: Tensor) -> tuple[Tensor, Tensor]:
        level, errors = smooth(history(series), smoothing)
        return level[:, None], errors

    return Course(of_series, torch.full((ahead,), smoothing, dtype=torch.float64, device=device))


def simulate_cycles(
    course: Course,
    observe: Callable[[Tensor, Rng], Tensor],
    shape: tuple[int, int, int],
    size: tuple[int, int],
    seed: int,
    options: RunOptions,
    progress: Progress,
) -> Forecast:
    """shape: that of the whole history. size: the horizon and the number of samples."""
    (series, cycles, period), (horizon, samples) = shape, size
    ahead, used = len(course.lasting), min(period, horizon)
    like = torch.empty(samples, ahead, cycles - 1, dtype=torch.float64, device=options.device)
    # The rows past the last series are the weights' own.
    shocks = draws.normal(like, options.rng(seed, series)) / max(cycles - 1, 1) ** 0.5
    response = torch.cat([like.new_ones(1), course.lasting[:-1]])
    spectrum = torch.fft.rfft(response, 2 * ahead)[:, None]
    weights, growth = shocks, repeatable.cumsum(response.square(), 0)[:, None]
    if cycles > 1:
        weights = torch.fft.irfft(torch.fft.rfft(shocks, 2 * ahead, 1) * spectrum, dim=1)[:, :ahead]

    def draw(rows: slice) -> Tensor:
        some = torch.arange(rows.start, rows.stop, device=options.device)
        means, errors = (part[..., :used] for part in course.of_series(some))
        variance = growth * errors.square().sum(1, keepdim=True) / max(cycles - 1, 1)
        roots = means.sqrt()[:, None] + torch.einsum("saj,rjp->rsap", weights, errors)
        # Squaring adds the variance to the mean, which this takes off again.
        keep_mean = (means / (means + variance)).nan_to_num()
        rates = (roots.square() * keep_mean[:, None]).flatten(2)[..., :horizon]
        return observe(rates, options.rng(seed, rows.start)).transpose(0, 1).to(options.dtype)

    per_series = max(samples * ahead * used, 16 * (cycles + ahead) * period)
    chunks = row_chunks(series, per_series, options.device)
    return drawn_forecast(draw, (samples, series, horizon), chunks, options.device, progress)
