"""Each filter's forecast and its weight, for some leads from some origins.

A lead counts from 0, the step after the origin. Results are [series, origin, lead, ...].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.definition import field, fields
from gputensor.kernels.auto.paths.response import decays
from gputensor.kernels.auto.scale import scaled
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.bank import FILTERS, VARIANTS, Window, dynamics_on

# However far ahead, a slope adds less than this to the logarithm of a count.
_MAX_TREND = 3.0
_MAX_VALUE = 34.0
# A lead's trait runs from 0 at the first lead to 1 at the last scored one, less this.
LEAD_CENTRE = 0.6
# Every record counts at least this much at every lead.
_OTHER_LEADS = 0.15
# Before any evidence, a slope costs this much of a weight's logarithm.
_SLOPE_HANDICAP = 0.5
# In a series of about so few counts, a record says little, and a slope costs more.
_FEW, _YOUNG_SLOPE_HANDICAP = 6.0, 3.0


class FilterScores(NamedTuple):
    forecasts: Tensor  # [..., filter], on the filters' scale
    regrets: Tensor  # [..., filter]: how far each one's record is behind the best
    traits: Tensor  # [..., 3]: one, the lead and the size of the counts, each centred


class Preferences(NamedTuple):
    """What the panel's record says: a filter's worth, and how far to go by a series' own record."""

    filters: Tensor  # [trait, filter]
    sharpness: Tensor  # [trait]

    @classmethod
    def unlearnt(cls, device: torch.device) -> "Preferences":
        filters = torch.zeros(3, len(FILTERS), dtype=torch.float64, device=device)
        filters[0] = filters.new_tensor([-_SLOPE_HANDICAP * (one.slope > 0) for one in FILTERS])
        return cls(filters, filters.new_zeros(3))

    def weights(self, regrets: Tensor, traits: Tensor) -> Tensor:
        # The limit keeps subnormal numbers out, which are slow.
        penalties = (regrets * (traits @ self.sharpness).exp()[..., None]).clamp(max=40)
        return (traits @ self.filters - penalties).softmax(-1)


def record_leads(horizon: int, like: Tensor) -> Tensor:
    """[record]: the mean lead of the forecasts in each."""
    quarter = horizon / at.QUARTERS
    return constant((0, *(quarter * j + (quarter - 1) / 2 for j in range(at.QUARTERS))), like)


def nearness(leads: Tensor, horizon: int) -> Tensor:
    """[..., record]: the shares that interpolate between the records."""
    centres = record_leads(horizon, leads.double())
    passed = ((leads[..., None] - centres[:-1]) / centres.diff()).clamp(0, 1)
    ends = torch.ones_like(passed[..., :1])
    return -torch.cat([ends, passed, 0 * ends], -1).diff()


def lead_trait(leads: Tensor, horizon: int) -> Tensor:
    return (leads.clamp(max=horizon - 1) + 1).double().log() / math.log(horizon) - LEAD_CENTRE


def levels_ahead(shown: Tensor, leads: Tensor) -> Tensor:
    """[series, origin, lead, variant, lane]"""
    dynamics, ahead = dynamics_on(shown.device), leads[..., None, None].double()
    level, slope, transient = fields(shown[:, :, None], at.LEVEL, 3).unbind(-2)
    trend = slope * decays(dynamics.damping, ahead)[1]
    trend *= (trend / _MAX_TREND).square_().square_().add_(1).sqrt_().rsqrt_()
    return trend.add_(level).addcmul_(transient, decays(dynamics.persistence, ahead)[0])


def _standing(shown: Tensor, leads: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """The regrets and the traits of a `FilterScores`."""
    common, shares = shown[:, :, VARIANTS - 1], nearness(leads, horizon) + _OTHER_LEADS
    counts = common[:, :, None, at.COUNTS : at.WEIGHTS]
    sums = fields(shown, at.LOSSES, at.RECORDS).transpose(2, 3).flatten(3)
    losses = ((shares / (counts + 3)) @ sums + 1e-7).log_()
    evidence = (shares * counts).sum(-1, keepdim=True) / (1 + at.RECORDS * _OTHER_LEADS)
    size = common[..., at.TYPICAL, None].clamp(max=5) / 2 - 1
    traits = torch.broadcast_tensors(torch.ones_like(size), lead_trait(leads, horizon), size)
    regrets = (losses - losses.amin(-1, keepdim=True)) * evidence / (evidence + _FEW).sqrt()
    sloped = (dynamics_on(shown.device).damping > 0).repeat(VARIANTS)
    youth = _FEW / (_FEW + common[..., at.SEEN, None, None])
    return regrets + _YOUNG_SLOPE_HANDICAP * youth * sloped, torch.stack(traits, -1)


def filter_scores(window: Window, shown: Tensor, origins: Tensor, leads: Tensor) -> FilterScores:
    """shown: the states at the origins. leads: [origin, lead]."""
    factors = window.effects[..., origins[:, None] + leads].exp().movedim(1, -1)[..., None]
    forecasts = scaled(levels_ahead(shown, leads).clamp_(0, _MAX_VALUE), factors).clamp_(
        max=_MAX_VALUE
    )
    return FilterScores(forecasts.flatten(-2), *_standing(shown, leads, window.clock.horizon))


def usual_weights(shown: Tensor, horizon: int, preferences: Preferences) -> Tensor:
    """[series, origin, filter]: the weights in the middle of the scored horizon."""
    middle = torch.full((1, 1), horizon // 2, device=shown.device)
    return preferences.weights(*_standing(shown, middle, horizon))[:, :, 0]


def by_filter(shown: Tensor, start: int) -> Tensor:
    """[series, origin, filter]: one field of the states."""
    return field(shown, start).flatten(-2)
