"""What the panel's past forecasts teach: whom to believe, how far, and how errors go together."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import SOFTNESS
from gputensor.kernels.auto.scale import TINY, derivative
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.outlook import Calibration, Outlook, outlook
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.weights import FilterScores, Preferences, filter_scores

_MIN_FORECASTS, _CALIBRATION_STEPS = 6, 20
_STEPS, _BATCH, _BATCHES = 70, 2000, 4
# The prior variance of a preference.
_PREFERENCE_VARIANCE = 20.0
_UNLEARNT_DISPERSION = 0.05


class Hyperparameters(NamedTuple):
    preferences: Preferences
    calibration: Calibration
    errors: Errors

    @classmethod
    def unlearnt(
        cls, series: int, origins: int, horizon: int, device: torch.device
    ) -> "Hyperparameters":
        """Of a sample of so many series."""
        zeros = torch.zeros(3, dtype=torch.float64, device=device)
        calibration = Calibration(zeros.new_tensor(_UNLEARNT_DISPERSION), zeros)
        return cls(
            Preferences.unlearnt(device),
            calibration,
            Errors.none(series, origins, horizon, device),
        )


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


def _calibration(ahead: Outlook, rolling: RollingForecasts, information: float) -> Calibration:
    """The corrections under which the errors are likeliest, as Student's t with 8 degrees."""
    chosen = rolling.draw(min(_BATCH * _BATCHES, rolling.weights.numel()))
    typical = ahead.dispersion.flatten()[chosen].quantile(0.5) + 1e-9
    dispersion, traits = (one.flatten(0, 2)[chosen] for one in ahead.calibrating(typical))
    centre, poisson, values = (
        one.flatten()[chosen] for one in (ahead.centre, ahead.poisson, rolling.values)
    )
    floor = poisson + 0.01 * (-3 * centre).exp() + TINY
    squares, excess = (values - centre).square(), dispersion * derivative(centre)
    strengths = centre.new_tensor([2, 4, 20]) / information

    def loss(corrections: Tensor, _: int) -> Tensor:
        variance = floor + excess * (traits @ corrections).exp()
        surprise = variance.log() / 2 + 4.5 * (squares / variance / 6).log1p()
        return surprise.mean() + strengths @ corrections.square()

    return Calibration(typical, descend(loss, centre.new_zeros(3), _CALIBRATION_STEPS, 0.15))


def learn_hyperparameters(window: Window, rolling: RollingForecasts) -> Hyperparameters | None:
    """None if there are too few forecasts to learn from."""
    if (rolling.weights * rolling.ordinary).count_nonzero() < _MIN_FORECASTS:
        return None
    information = rolling.information(window)
    preferences = _preferences(
        filter_scores(window, rolling.snapshots, rolling.query), rolling, information
    )
    ahead = outlook(window, rolling.snapshots, rolling.query, preferences)
    calibration = _calibration(ahead, rolling, information)
    whole = rolling.whole_horizons(window)
    every = outlook(window, whole.snapshots, whole.query, preferences)
    errors = Errors.of(every, every.excess(calibration), whole)
    return Hyperparameters(preferences, calibration, errors)
