"""Train the networks on rolling-origin forecasts. Each goes without some steps, which judge it."""

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.examples import Examples
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.network.features import PULSE_SPANS
from gputensor.models.auto.network.network import MEMBERS, Layers, Network, untrained

# With fewer counts than this there is too little to learn from, and to judge by.
MIN_COUNTS = 1500
_STEPS, _BATCH, _RATE, _DECAY = 400, 256, 0.006, 0.2
# It must lower the loss by this share, or it is left out.
_MIN_GAIN = 0.001
_PULSE_HORIZONS = 8


def _folds(times: Tensor, weights: Tensor) -> Tensor:
    """As in a `Network`. Short stretches would flatter it, as neighbours are alike."""
    order = times.argsort(stable=True)
    passed = repeatable.cumsum(weights[order], 0)
    marks = torch.arange(1, MEMBERS, device=times.device) * passed[-1] / MEMBERS
    return times[order][torch.searchsorted(passed, marks)]


def _sighted(window: Window, guesses: Tensor) -> Tensor:
    """In a few years of months, the last steps' effects are made largely of the steps to come.

    A network would learn to read those from the guesses, which no real forecast can. And in a short
    history, the pulse would only tell it the date.
    """
    year, horizon, steps = window.clock.year, window.clock.horizon, window.values.shape[1]
    sighted = guesses.new_ones(guesses.shape[1])
    sighted[-len(PULSE_SPANS) :] = steps >= _PULSE_HORIZONS * horizon
    return sighted * (not (year and window.parts and 2 * horizon > year and steps < 3 * year))


def train(
    window: Window,
    rolling: RollingForecasts,
    examples: Examples,
    weights: Tensor,
    features: tuple[Tensor, Tensor],
) -> Network | None:
    """None if it is no better than the filters on steps that it has not seen."""
    # A refit takes no seed: the same data give the same fit.
    stream, device = torch.Generator("cpu").manual_seed(0), weights.device
    used = rolling.weights > 0
    times = window.first_step + rolling.query.targets[used]
    last_steps = _folds(times, rolling.weights[used])
    folds = torch.bucketize(times, last_steps)
    held_out = folds == torch.arange(MEMBERS, device=device)[:, None]
    if not (held_out.any(1).all() and weights.sum() > 0):
        return None

    guesses, others = (one[used] for one in features)
    sizes = guesses.shape[1], guesses.shape[1] + others.shape[1]
    network = Network(
        weights=untrained(*sizes, stream).to(device),
        centres=others.mean(0),
        scales=others.std(0).clamp(min=0.5),
        sighted=_sighted(window, guesses),
        trust=others.new_zeros(()),
        folds=last_steps,
    )
    inputs = network.inputs(guesses, others).float()
    passed = repeatable.cumsum(weights * examples.boost * ~held_out, 1)
    marks = torch.rand(MEMBERS, _STEPS * _BATCH, dtype=torch.float64, generator=stream).to(device)
    batches = torch.searchsorted(passed, marks * passed[:, -1:]).view(MEMBERS, _STEPS, _BATCH)

    def loss(packed: Tensor, step: int) -> Tensor:
        some, layers = examples.take(batches[:, step]), Layers.of(packed, *sizes)
        return (some.loss(layers.knots(inputs[batches[:, step]], some.knots)) / some.boost).mean()

    packed = descend(loss, network.weights, _STEPS, _RATE, warmup=20, decay=_DECAY)
    own = Layers.of(packed, *sizes).knots(inputs.expand(MEMBERS, -1, -1), examples.knots)
    unseen = own[folds, torch.arange(len(folds), device=device)]
    shares = torch.linspace(0, 1, 11, dtype=torch.float32, device=device)
    losses = torch.stack([examples.loss(examples.knots.lerp(unseen, one)) for one in shares])
    losses = losses.double() @ weights
    if not losses.min() < (1 - _MIN_GAIN) * losses[0]:
        return None
    trust = shares[losses.argmin()].double()
    return network._replace(weights=packed, trust=trust.where(network.sighted[0] > 0, trust / 2))
