"""Forecast the next cycles from the fitted ones.

The level is an exponentially weighted mean of the fitted cycles. The errors that it has made one
cycle ahead, on the square-root scale, are recombined with normal weights. All cells of a path share
those weights, so they change together as they did in the past.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.running.chunks import CHUNK_CELLS, row_chunks
from gputensor.models.running.memory import require_memory
from gputensor.models.running.progress import Progress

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
    return min(_SMOOTHINGS, key=lambda one: float(smooth(sample, one)[1].square().sum()))


def simulate_cycles(
    history: History,
    observe: Callable[[Tensor, Rng], Tensor],
    shape: tuple[int, int, int],
    smoothing: float,
    size: tuple[int, int],
    seed: int,
    options: RunOptions,
    progress: Progress,
) -> Forecast:
    """shape: that of the whole history. size: the horizon and the number of samples."""
    (series, cycles, period), (horizon, samples) = shape, size
    ahead, used = -(-horizon // period), min(period, horizon)
    needs = {
        "the cycles' changes: use fewer samples or a shorter horizon": 32 * samples * ahead * cycles
    }
    require_memory("this forecast", needs, options.device)

    like = torch.empty(samples, ahead, cycles - 1, dtype=torch.float64, device=options.device)
    # The rows past the last series are the weights' own. A change stays in the level in part.
    shocks = draws.normal(like, options.rng(seed, series)) / max(cycles - 1, 1) ** 0.5
    weights = shocks + smoothing * (shocks.cumsum(1) - shocks)
    growth = 1 + smoothing**2 * torch.arange(ahead, device=options.device)[:, None]

    def draw(rows: slice) -> Tensor:
        past = history(torch.arange(rows.start, rows.stop, device=options.device))[..., :used]
        level, errors = smooth(past, smoothing)
        variance = growth * errors.square().sum(1, keepdim=True) / max(cycles - 1, 1)
        roots = level.sqrt()[:, None, None] + torch.einsum("saj,rjp->rsap", weights, errors)
        # Squaring adds the variance to the mean, which this takes off again.
        keep_mean = (level[:, None] / (level[:, None] + variance)).nan_to_num()
        rates = (roots.square() * keep_mean[:, None]).flatten(2)[..., :horizon]
        return observe(rates, options.rng(seed, rows.start)).transpose(0, 1).to(options.dtype)

    chunks = row_chunks(series, max(samples * ahead * used, 8 * cycles * period))
    return drawn_forecast(draw, (samples, series, horizon), chunks, options.device, progress)
