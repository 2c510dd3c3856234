"""What the panel's past forecasts teach: whom to believe, how far, and how errors go together."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.filter.layout import SOFTNESS
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.bank import Scene
from gputensor.models.auto.filters.outlook import Calibration, Outlook, Response, outlook
from gputensor.models.auto.filters.trials import Trials
from gputensor.models.auto.filters.weighing import LEAD_CENTRE, Contest, Preferences, contest
from gputensor.models.auto.scale import TINY, steepness

_MIN_TRIALS, _CALIBRATION_STEPS = 6, 20
_STEPS, _BATCH, _BATCHES = 70, 2000, 4
# The prior variance of a preference.
_PREFERENCE_VARIANCE = 20.0
_UNLEARNT_DISPERSION = 0.05
# Shared shocks explain at most this much of a series' variance.
_MAX_SHARED = 0.95


class Shocks(NamedTuple):
    """The errors that series share, at each level of grouping."""

    variances: Tensor  # [level, 2]: at the first lead and the last
    response: Response  # []

    def loadings(self, ahead: Outlook, excess: Tensor) -> Tensor:
        """[level, series, origin, lead]: the correlation of each error with the level's shock."""
        late = ahead.contest.traits[..., 1] + LEAD_CENTRE
        first, last = self.variances.T[..., None, None, None]
        shares = first.lerp(last, late) * _exposure(ahead, excess).square()
        shares = shares / (ahead.poisson + excess + TINY)
        return (shares * (_MAX_SHARED / (shares.sum(0) + TINY)).clamp(max=1)).sqrt()


class Lessons(NamedTuple):
    preferences: Preferences
    calibration: Calibration
    shocks: Shocks

    @classmethod
    def unlearnt(cls, levels: int, device: torch.device) -> "Lessons":
        zeros = torch.zeros(levels, 2, dtype=torch.float64, device=device)
        calibration = Calibration(zeros.new_tensor(_UNLEARNT_DISPERSION), zeros.new_zeros(3))
        shocks = Shocks(zeros, Response(*zeros.new_zeros(len(Response._fields))))
        return cls(Preferences.unlearnt(device), calibration, shocks)

    def with_levels(self, levels: int) -> "Lessons":
        """For a panel whose new series bring its first second group, with no shock of its own."""
        variances = pad(self.shocks.variances, (0, 0, 0, levels - len(self.shocks.variances)))
        return self._replace(shocks=self.shocks._replace(variances=variances))


def _exposure(ahead: Outlook, excess: Tensor) -> Tensor:
    """A shock moves all counts by a similar share, and somewhat more those that are unsteady."""
    rising = steepness(ahead.centre)
    return rising * (excess / (rising + TINY)) ** 0.25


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


def _shocks(ahead: Outlook, excess: Tensor, trials: Trials, memberships: Tensor) -> Shocks:
    """By the products of different series' errors, each weighed as it is in a total."""
    limit = 4 * (ahead.poisson + excess).sqrt()
    errors = (trials.values - ahead.centre).clamp(-limit, limit)
    sizes = (ahead.centre - ahead.centre.max()).exp() * (trials.weights > 0) * trials.ordinary
    both = torch.stack([errors, _exposure(ahead, excess)], 1) * sizes[:, None]
    late = ahead.contest.traits[0, ..., 1] + LEAD_CENTRE
    ends = torch.stack([(1 - late).square(), late.square()]) * trials.weights.amax(0)
    variances: list[Tensor] = []
    for groups in memberships.T:
        sums = both.new_zeros(int(groups.max()) + 1, *both.shape[1:]).index_add_(0, groups, both)
        pairs = sums.square().sum(0) - both.square().sum(0)
        found, expected = (pairs[:, None] * ends).sum((2, 3))
        within = (found / expected).where(expected > 1e-9 * both[:, 1].square().sum(), 0)
        # A group's own shock is what the whole panel's does not account for.
        variances.append((within - sum(variances[:1])).clamp(min=0))
    weights = sizes.sum(2) * trials.weights.amax((0, 2))
    response = ((one * weights).sum() / (weights.sum() + TINY) for one in ahead.response)
    return Shocks(torch.stack(variances), Response(*response))


def learn_lessons(
    scene: Scene, trials: Trials, memberships: Tensor
) -> tuple[Lessons, Outlook | None]:
    """Also the trials' forecasts under them, if there were enough to learn from."""
    if (trials.weights * trials.ordinary).count_nonzero() < _MIN_TRIALS:
        return Lessons.unlearnt(memberships.shape[1], memberships.device), None
    where = trials.shown, trials.origins, trials.leads
    preferences = _preferences(contest(scene, *where), trials)
    ahead = outlook(scene, *where, preferences)
    calibration = _calibration(ahead, trials)
    shocks = _shocks(ahead, ahead.excess(calibration), trials, memberships)
    return Lessons(preferences, calibration, shocks), ahead
