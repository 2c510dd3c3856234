"""Joint forecast paths, from the states that a run has kept."""

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.pgds.moves.shocks import draw_next_shocks
from gputensor.models.pgds.sampler import PGDSSampler
from gputensor.models.pgds.settings import Parameters, has_shocks, next_means
from gputensor.models.predictions.forecast import Forecast, drawn_forecast


def _future_scaled_factors(
    sampler: PGDSSampler, states: Parameters, paths: int, horizon: int, rng: Rng
) -> Tensor:
    """δ θ: [state, path, horizon, component]."""
    concentration = sampler.concentration
    factors = states.factors[:, -1:].expand(-1, paths, -1)
    future = factors.new_empty(len(factors), paths, horizon, sampler.rank)
    for step in range(horizon):
        shape = concentration * next_means(states, factors)
        factors = future[:, :, step] = draws.log_gamma(shape, rng).exp() / concentration
    future *= sampler.effects(states, sampler.matrix.shape[1], horizon)[:, None]
    if has_shocks(sampler.settings):
        logs = states.shocks[:, -1:].log().expand(-1, paths)
        for step in range(horizon):
            logs = draw_next_shocks(states, logs, rng)
            future[:, :, step] *= logs.exp()[..., None]
    if sampler.settings.stationary:
        return future.mul_(states.scale[..., None, None])
    # A varying scale has only its vague prior in the future, so one of the latest stands in.
    recent = states.scale[:, sampler.latest]
    choice = (draws.uniform(future[..., 0], rng) * recent.shape[1]).ceil().long() - 1
    return future.mul_(recent.gather(1, choice.flatten(1)).view(*choice.shape, 1))


def simulate_paths(
    sampler: PGDSSampler,
    states: Parameters,
    horizon: int,
    samples: int,
    seed: int,
    options: RunOptions,
    progress: Progress,
) -> Forecast:
    """The paths take turns among the states. All series of a path share its factors."""
    count, series = len(states.weights), sampler.matrix.shape[0]
    if samples < count:
        spread = torch.arange(samples, device=options.device) * count // samples
        states, count = Parameters(*(field[spread] for field in states)), samples
    paths = -(-samples // count)
    size = 8 * count * paths * (horizon + 4) * sampler.rank
    needs = {"the factors' paths: use fewer samples or a shorter horizon": size}
    require_memory("this forecast", needs, options.device)

    # The rows past the last series are the factors' own.
    future = _future_scaled_factors(
        sampler, states, paths, horizon, options.rng(seed, series)
    ).flatten(1, 2)

    def draw(rows: slice) -> Tensor:
        rates = (sampler.modes.of_series(states.loadings, rows) @ future.mT).transpose(0, 1)
        numbers = torch.arange(rows.start, rows.stop, device=options.device)
        values = sampler.observe(rates, numbers, states, options.rng(seed, rows.start))
        by_path = values.unflatten(2, (paths, horizon)).permute(2, 1, 0, 3)
        return by_path.flatten(0, 1)[:samples].to(options.dtype)

    chunks = row_chunks(series, count * paths * horizon, options.device)
    return drawn_forecast(draw, (samples, series, horizon), chunks, options.device, progress)
