"""What the panel's past forecasts teach: whom to believe, how far, and how errors go together."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.layout import SOFTNESS
from gputensor.kernels.auto.knots import pinball
from gputensor.kernels.auto.scale import TINY, steepness
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Scene
from gputensor.models.auto.filters.outlook import Calibration, Outlook, outlook
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.trials import Trials
from gputensor.models.auto.filters.weighing import Contest, Preferences, contest
from gputensor.models.auto.laws.shapes import knots_of, reshaped, uncounted_share

_MIN_TRIALS, _CALIBRATION_STEPS = 6, 20
_STEPS, _BATCH, _BATCHES = 70, 2000, 4
# The prior variance of a preference.
_PREFERENCE_VARIANCE = 20.0
_FORM_VARIANCE = 0.3
_UNLEARNT_DISPERSION = 0.05


class Lessons(NamedTuple):
    preferences: Preferences
    calibration: Calibration
    form: Tensor  # [2]: how the laws are skewed, and how much longer their tails are
    errors: Errors

    @classmethod
    def unlearnt(cls, series: int, origins: int, reach: int, device: torch.device) -> "Lessons":
        """Of a sample of so many series."""
        zeros = torch.zeros(3, dtype=torch.float64, device=device)
        calibration = Calibration(zeros.new_tensor(_UNLEARNT_DISPERSION), zeros)
        return cls(
            Preferences.unlearnt(device),
            calibration,
            zeros[:2],
            Errors.none(series, origins, reach, device),
        )


def _preferences(rivals: Contest, trials: Trials) -> Preferences:
    """Those under which the weighted forecast has the least loss."""
    start = Preferences.unlearnt(trials.values.device)
    if trials.weights.numel() <= _BATCH:
        chosen = trials.draw(trials.weights.numel()).repeat_interleave(_BATCHES)
    else:
        chosen = trials.draw(_BATCH * _BATCHES)
    chosen = chosen.view(-1, _BATCHES).T
    forecasts, regrets, traits = (one.flatten(0, 2)[chosen] for one in rivals)
    centre = (start.weights(regrets, traits) * forecasts).sum(-1)
    # As differences, so that float32 keeps their digits.
    misses = (forecasts - trials.values.flatten()[chosen][..., None]).float()
    softness, sizes = (SOFTNESS * (-centre / 2).exp()).float(), (centre / 2).exp()
    sizes = sizes.clamp(max=sizes.quantile(0.99))
    regrets, traits, sizes = regrets.float(), traits.float(), (sizes / sizes.mean()).float()
    first = torch.cat([start.filters, start.sharpness[:, None]], 1).float()

    def miss(packed: Tensor, batch: int | slice) -> Tensor:
        weights = Preferences(packed[:, :-1], packed[:, -1]).weights(regrets[batch], traits[batch])
        errors = (weights * misses[batch]).sum(-1)
        return (sizes[batch] * errors.square() / (errors.abs() + softness[batch])).mean()

    unit, strength = miss(first, slice(None)) + 1e-20, _PREFERENCE_VARIANCE * trials.information

    def loss(packed: Tensor, step: int) -> Tensor:
        return miss(packed, step % _BATCHES) / unit + (packed - first).square().sum() / strength

    packed = descend(loss, first, _STEPS, 0.3).double()
    return Preferences(packed[:, :-1].contiguous(), packed[:, -1].contiguous())


def _calibration(ahead: Outlook, trials: Trials) -> Calibration:
    """The corrections under which the errors are likeliest, as Student's t with 8 degrees."""
    chosen = trials.draw(min(_BATCH * _BATCHES, trials.weights.numel()))
    typical = ahead.dispersion.flatten()[chosen].quantile(0.5) + 1e-9
    dispersion, traits = (one.flatten(0, 2)[chosen] for one in ahead.calibrating(typical))
    centre, poisson, values = (
        one.flatten()[chosen] for one in (ahead.centre, ahead.poisson, trials.values)
    )
    floor = poisson + 0.01 * (-3 * centre).exp() + TINY
    squares, excess = (values - centre).square(), dispersion * steepness(centre)
    strengths = centre.new_tensor([2, 4, 20]) / trials.information

    def loss(corrections: Tensor, _: int) -> Tensor:
        variance = floor + excess * (traits @ corrections).exp()
        surprise = variance.log() / 2 + 4.5 * (squares / variance / 6).log1p()
        return surprise.mean() + strengths @ corrections.square()

    return Calibration(typical, descend(loss, centre.new_zeros(3), _CALIBRATION_STEPS, 0.15))


def _form(ahead: Outlook, excess: Tensor, trials: Trials) -> Tensor:
    """That under which the laws' quantiles have the least loss."""
    chosen = trials.draw(min(_BATCH * 2, trials.weights.numel()))
    centre, poisson, excess, values = (
        one.flatten()[chosen] for one in (ahead.centre, ahead.poisson, excess, trials.values)
    )
    start, share = values.new_zeros(2), uncounted_share(centre, poisson, excess)
    knots, unit = knots_of(centre, poisson, excess, start)
    knots, values = knots / unit[:, None], values / unit
    scale = pinball(knots, values).mean() + TINY

    def loss(form: Tensor, _: int) -> Tensor:
        miss = pinball(reshaped(knots, share, form), values).mean() / scale
        return miss + form.square().sum() / (_FORM_VARIANCE * trials.information)

    return descend(loss, start, _CALIBRATION_STEPS, 0.03)


def learn_lessons(scene: Scene, trials: Trials, *, amounts: bool) -> tuple[Lessons, Outlook | None]:
    """Also the trials' forecasts under them, if there were enough to learn from.

    amounts: whether the laws' form is learnt too. For counts that does more harm than good.
    """
    if (trials.weights * trials.ordinary).count_nonzero() < _MIN_TRIALS:
        return Lessons.unlearnt(len(scene.values), 0, scene.clock.reach, scene.values.device), None
    where = trials.shown, trials.origins, trials.leads
    preferences = _preferences(contest(scene, *where), trials)
    ahead = outlook(scene, *where, preferences)
    calibration = _calibration(ahead, trials)
    whole = trials.whole_horizons(scene)
    every = outlook(scene, whole.shown, whole.origins, whole.leads, preferences)
    errors = Errors.of(every, every.excess(calibration), whole)
    form = calibration.corrections.new_zeros(2)
    if amounts:
        form = _form(ahead, ahead.excess(calibration), trials)
    return Lessons(preferences, calibration, form, errors), ahead
