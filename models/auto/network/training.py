"""Train the networks on rolling-origin forecasts. Each goes without some steps, which judge it."""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from gputensor.kernels.auto.knots import MEDIAN, pinball, score_above, value_at
from gputensor.kernels.auto.scale import expand
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.network.network import MEMBERS, Layers, Network, untrained

# With fewer counts than this there is too little to learn from, and to judge by.
MIN_COUNTS = 1500
_STEPS, _BATCH, _RATE, _DECAY = 400, 256, 0.006, 0.2
# Large counts matter more to a user, by this power of their error's size.
_SIZE_POWER = 0.5
# It must lower the loss by this share, or it is left out.
_MIN_GAIN = 0.001


def _unrounded(values: Tensor, knots: Tensor, uniforms: Tensor) -> Tensor:
    """For each small count, a value that rounds to it, drawn from the filters' predictive."""
    counts = expand(values).round()[:, None]
    low, high = score_above(knots, torch.cat([counts - 1, counts], 1)).unbind(1)
    levels = ndtr(low).lerp(ndtr(high), uniforms).clamp(1e-7, 1 - 1e-7)
    drawn = value_at(knots, ndtri(levels)[:, None])[:, 0]
    return values.where((low > 4) | (high < -4) | (counts[:, 0] > 50), drawn)


def _folds(times: Tensor, weights: Tensor) -> Tensor:
    """As in a `Network`. Short stretches would flatter it, as neighbours are alike."""
    order = times.argsort(stable=True)
    passed = repeatable.cumsum(weights[order], 0)
    marks = torch.arange(1, MEMBERS, device=times.device) * passed[-1] / MEMBERS
    return times[order][torch.searchsorted(passed, marks)]


def _may_see_guesses(window: Window) -> bool:
    """In a few years of months, the last steps' effects are made largely of the steps to come.

    A network would learn to read those from the guesses, which no real forecast can.
    """
    year, steps = window.clock.year, window.values.shape[1]
    return not (year and window.parts and 2 * window.clock.horizon > year and steps < 3 * year)


def train(
    window: Window,
    rolling: RollingForecasts,
    line: tuple[Tensor, Tensor],
    deviations: Tensor,
    features: tuple[Tensor, Tensor],
) -> Network | None:
    """None if it is no better than the filters on steps that it has not seen.

    line: the filters' knots and their unit. deviations: of their forecasts, about in counts.
    """
    # A refit takes no seed: the same data give the same fit.
    stream, device = torch.Generator("cpu").manual_seed(0), deviations.device
    used = rolling.weights > 0
    times = window.first_step + rolling.query.targets[used]
    (knots, unit), sizes = (one[used] for one in line), deviations[used] ** _SIZE_POWER
    weights = rolling.weights[used] * sizes.clamp(max=sizes.quantile(0.99))
    last_steps = _folds(times, rolling.weights[used])
    folds = torch.bucketize(times, last_steps)
    held_out = folds == torch.arange(MEMBERS, device=device)[:, None]
    if not (held_out.any(1).all() and weights.sum() > 0):
        return None

    guesses, others = (one[used] for one in features)
    sizes_of_layers = guesses.shape[1], guesses.shape[1] + others.shape[1]
    sighted = _may_see_guesses(window)
    network = Network(
        weights=untrained(*sizes_of_layers, stream).to(device),
        centres=others.mean(0),
        scales=others.std(0).clamp(min=0.5),
        sighted=others.new_tensor(float(sighted)),
        trust=others.new_zeros(()),
        folds=last_steps,
    )
    inputs, rises = network.inputs(guesses, others).float(), (knots.diff() / unit[:, None]).float()
    uniforms = torch.rand(len(unit), dtype=torch.float64, generator=stream).to(device)
    wanted = ((_unrounded(rolling.values[used], knots, uniforms) - knots[:, MEDIAN]) / unit).float()

    passed = repeatable.cumsum(weights * ~held_out, 1)
    marks = torch.rand(MEMBERS, _STEPS * _BATCH, dtype=torch.float64, generator=stream).to(device)
    batches = torch.searchsorted(passed, marks * passed[:, -1:]).view(MEMBERS, _STEPS, _BATCH)

    def loss(packed: Tensor, step: int) -> Tensor:
        batch, layers = batches[:, step], Layers.of(packed, *sizes_of_layers)
        return pinball(layers.knots(inputs[batch], rises[batch]), wanted[batch]).mean()

    packed = descend(loss, network.weights, _STEPS, _RATE, warmup=20, decay=_DECAY)
    own = Layers.of(packed, *sizes_of_layers).knots(inputs.expand(MEMBERS, -1, -1), rises)
    unseen = own[folds, torch.arange(len(folds), device=device)]
    filters = ((knots - knots[:, MEDIAN, None]) / unit[:, None]).float()
    shares = torch.linspace(0, 1, 11, dtype=torch.float32, device=device)
    losses = torch.stack([pinball(filters.lerp(unseen, one), wanted).double() for one in shares])
    losses = losses @ weights
    if not losses.min() < (1 - _MIN_GAIN) * losses[0]:
        return None
    trust = shares[losses.argmin()].double()
    return network._replace(weights=packed, trust=trust if sighted else trust / 2)
