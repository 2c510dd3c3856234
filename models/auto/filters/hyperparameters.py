"""What the panel's past forecasts teach: whom to believe, how far, and how errors go together."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.layout import SOFTNESS
from gputensor.kernels.auto.knots import pinball
from gputensor.kernels.auto.scale import TINY, derivative
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.outlook import Calibration, Outlook, outlook
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.weights import FilterScores, Preferences, filter_scores
from gputensor.models.auto.predictive.shapes import knots_of, reshaped, uncounted_share

_MIN_FORECASTS, _CALIBRATION_STEPS = 6, 20
_STEPS, _BATCH, _BATCHES = 70, 2000, 4
# The prior variance of a preference.
_PREFERENCE_VARIANCE = 20.0
_FORM_VARIANCE = 0.3
_UNLEARNT_DISPERSION = 0.05


class Hyperparameters(NamedTuple):
    preferences: Preferences
    calibration: Calibration
    form: Tensor  # [2]: how the distributions are skewed, and how much longer their tails are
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
            zeros[:2],
            Errors.none(series, origins, horizon, device),
        )


def _preferences(rivals: FilterScores, rolling: RollingForecasts) -> Preferences:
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

    unit, strength = miss(first, slice(None)) + 1e-20, _PREFERENCE_VARIANCE * rolling.information

    def loss(packed: Tensor, step: int) -> Tensor:
        return miss(packed, step % _BATCHES) / unit + (packed - first).square().sum() / strength

    packed = descend(loss, first, _STEPS, 0.3).double()
    return Preferences(packed[:, :-1].contiguous(), packed[:, -1].contiguous())


def _calibration(ahead: Outlook, rolling: RollingForecasts) -> Calibration:
    """The corrections under which the errors are likeliest, as Student's t with 8 degrees."""
    chosen = rolling.draw(min(_BATCH * _BATCHES, rolling.weights.numel()))
    typical = ahead.dispersion.flatten()[chosen].quantile(0.5) + 1e-9
    dispersion, traits = (one.flatten(0, 2)[chosen] for one in ahead.calibrating(typical))
    centre, poisson, values = (
        one.flatten()[chosen] for one in (ahead.centre, ahead.poisson, rolling.values)
    )
    floor = poisson + 0.01 * (-3 * centre).exp() + TINY
    squares, excess = (values - centre).square(), dispersion * derivative(centre)
    strengths = centre.new_tensor([2, 4, 20]) / rolling.information

    def loss(corrections: Tensor, _: int) -> Tensor:
        variance = floor + excess * (traits @ corrections).exp()
        surprise = variance.log() / 2 + 4.5 * (squares / variance / 6).log1p()
        return surprise.mean() + strengths @ corrections.square()

    return Calibration(typical, descend(loss, centre.new_zeros(3), _CALIBRATION_STEPS, 0.15))


def _form(ahead: Outlook, excess: Tensor, rolling: RollingForecasts) -> Tensor:
    """That under which the distributions' quantiles have the least loss."""
    chosen = rolling.draw(min(_BATCH * 2, rolling.weights.numel()))
    centre, poisson, excess, values = (
        one.flatten()[chosen] for one in (ahead.centre, ahead.poisson, excess, rolling.values)
    )
    start, share = values.new_zeros(2), uncounted_share(centre, poisson, excess)
    knots, unit = knots_of(centre, poisson, excess, start)
    knots, values = knots / unit[:, None], values / unit
    scale = pinball(knots, values).mean() + TINY

    def loss(form: Tensor, _: int) -> Tensor:
        miss = pinball(reshaped(knots, share, form), values).mean() / scale
        return miss + form.square().sum() / (_FORM_VARIANCE * rolling.information)

    return descend(loss, start, _CALIBRATION_STEPS, 0.03)


def learn_hyperparameters(
    window: Window, rolling: RollingForecasts, *, amounts: bool
) -> tuple[Hyperparameters, Outlook | None]:
    """Also the rolling-origin forecasts under them, if there were enough to learn from.

    amounts: whether skew and tails are learnt too. For counts that does more harm than good.
    """
    if (rolling.weights * rolling.ordinary).count_nonzero() < _MIN_FORECASTS:
        return Hyperparameters.unlearnt(
            len(window.values), 0, window.clock.horizon, window.values.device
        ), None
    where = rolling.shown, rolling.origins, rolling.leads
    preferences = _preferences(filter_scores(window, *where), rolling)
    ahead = outlook(window, *where, preferences)
    calibration = _calibration(ahead, rolling)
    whole = rolling.whole_horizons(window)
    every = outlook(window, whole.shown, whole.origins, whole.leads, preferences)
    errors = Errors.of(every, every.excess(calibration), whole)
    form = calibration.corrections.new_zeros(2)
    if amounts:
        form = _form(ahead, ahead.excess(calibration), rolling)
    return Hyperparameters(preferences, calibration, form, errors), ahead
