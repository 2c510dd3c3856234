"""What the panel's past forecasts teach: whom to believe, how far, and how errors go together."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import SOFTNESS
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.examples import Examples, example_weights
from gputensor.models.auto.filters.outlook import Outlook, outlook
from gputensor.models.auto.filters.poisson_knots import knots_of
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.filters.shape import HINGES, TRAITS, learn_shape, traits_of
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.weights import FilterScores, Preferences, filter_scores

_MIN_FORECASTS = 6
_STEPS, _BATCH, _BATCHES = 70, 2000, 4
# The prior variance of a preference.
_PREFERENCE_VARIANCE = 20.0
_UNLEARNT_DISPERSION = 0.05


class Hyperparameters(NamedTuple):
    preferences: Preferences
    typical: Tensor  # []: the dispersion
    shape: Tensor  # as `learn_shape`
    errors: Errors

    @classmethod
    def unlearnt(cls, sizes: tuple[int, int, int], device: torch.device) -> "Hyperparameters":
        """sizes: those of the errors."""
        shape = torch.zeros(TRAITS, len(HINGES), dtype=torch.float64, device=device)
        typical, errors = shape.new_tensor(_UNLEARNT_DISPERSION), Errors.none(*sizes, device)
        return cls(Preferences.unlearnt(device), typical, shape, errors)


def _preferences(
    rivals: FilterScores, rolling: RollingForecasts, information: float
) -> Preferences:
    """Those under which the weighted forecast has the least loss."""
    start = Preferences.unlearnt(rolling.values.device)
    if rolling.weights.numel() <= _BATCH:
        chosen = rolling.draw(rolling.weights.numel()).repeat_interleave(_BATCHES)
    else:
        chosen = rolling.draw(_BATCH * _BATCHES)
    chosen = chosen.view(-1, _BATCHES).T
    forecasts, regrets, traits = (one.flatten(0, 2)[chosen] for one in rivals)
    centre = (start.weights(regrets, traits) * forecasts).sum(-1)
    # As differences, so that float32 keeps their digits.
    misses = (forecasts - rolling.values.flatten()[chosen][..., None]).float()
    softness, sizes = (SOFTNESS * (-centre / 2).exp()).float(), (centre / 2).exp()
    sizes = sizes.clamp(max=sizes.quantile(0.99))
    regrets, traits, sizes = regrets.float(), traits.float(), (sizes / sizes.mean()).float()
    first = torch.cat([start.filters, start.sharpness[:, None]], 1).float()

    def miss(packed: Tensor, batch: int | slice) -> Tensor:
        weights = Preferences(packed[:, :-1], packed[:, -1]).weights(regrets[batch], traits[batch])
        errors = (weights * misses[batch]).sum(-1)
        return (sizes[batch] * errors.square() / (errors.abs() + softness[batch])).mean()

    unit, strength = miss(first, slice(None)) + 1e-20, _PREFERENCE_VARIANCE * information

    def loss(packed: Tensor, step: int) -> Tensor:
        return miss(packed, step % _BATCHES) / unit + (packed - first).square().sum() / strength

    packed = descend(loss, first, _STEPS, 0.3).double()
    return Preferences(packed[:, :-1].contiguous(), packed[:, -1].contiguous())


def learn_hyperparameters(
    window: Window, rolling: RollingForecasts
) -> tuple[Hyperparameters, Outlook] | None:
    """And the past forecasts under them. None if there are too few to learn from."""
    if (rolling.weights * rolling.ordinary).count_nonzero() < _MIN_FORECASTS:
        return None
    information, used = rolling.information(window), rolling.weights > 0
    scores = filter_scores(window, rolling.snapshots, rolling.query)
    preferences = _preferences(scores, rolling, information)
    ahead = outlook(window, rolling.snapshots, rolling.query, preferences)
    chosen = rolling.draw(min(_BATCH * _BATCHES, used.numel()))
    typical = ahead.dispersion.flatten()[chosen].quantile(0.5) + 1e-9

    excess = ahead.excess(typical)
    examples = Examples.of(rolling, *knots_of(ahead.centre, ahead.poisson, excess))
    weights, traits = example_weights(rolling, ahead, excess), traits_of(ahead, excess)[used]
    shape = learn_shape(examples, weights * rolling.ordinary[used], traits, information)

    whole = rolling.whole_horizons(window)
    every = outlook(window, whole.snapshots, whole.query, preferences)
    errors = Errors.of(every, every.excess(typical), whole)
    return Hyperparameters(preferences, typical, shape, errors), ahead
