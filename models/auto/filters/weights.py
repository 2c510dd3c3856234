"""Each filter's forecast and its weight, for some leads from some origins.

Results are [series, origin, lead, ...].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import QUARTERS, RECORDS, State
from gputensor.kernels.auto.paths.response import decays
from gputensor.kernels.auto.scale import scaled
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.bank import FILTERS, Window, dynamics_on
from gputensor.models.auto.query import Query

# However far ahead, a slope adds less than this to the logarithm of a count.
_MAX_TREND = 3.0
_MAX_VALUE = 34.0
# A lead's trait is its `lateness` less this.
_LEAD_CENTRE = 0.6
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
    quarter = horizon / QUARTERS
    return constant((0, *(quarter * j + (quarter - 1) / 2 for j in range(QUARTERS))), like)


def nearness(leads: Tensor, horizon: int) -> Tensor:
    """[..., record]: the shares that interpolate between the records."""
    centres = record_leads(horizon, leads.double())
    passed = ((leads[..., None] - centres[:-1]) / centres.diff()).clamp(0, 1)
    ends = torch.ones_like(passed[..., :1])
    return -torch.cat([ends, passed, 0 * ends], -1).diff()


def lateness(leads: Tensor, horizon: int) -> Tensor:
    """From 0 at the first lead to 1 at the last scored one."""
    return (leads.clamp(max=horizon - 1) + 1).double().log() / math.log(horizon)


def levels_ahead(snapshots: State, query: Query) -> Tensor:
    """[series, origin, lead, filter]"""
    dynamics = dynamics_on(query.leads.device)
    every = torch.arange(query.reach, dtype=torch.float64, device=query.leads.device)[:, None]
    trend = snapshots.slope * decays(dynamics.damping, every)[1][query.leads]
    trend *= (trend / _MAX_TREND).square_().square_().add_(1).sqrt_().rsqrt_()
    kept = decays(dynamics.persistence, every)[0][query.leads]
    return trend.add_(snapshots.level).addcmul_(snapshots.transient, kept).clamp_(0, _MAX_VALUE)


def _standing(snapshots: State, leads: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """The regrets and the traits of a `FilterScores`."""
    shares, counts = nearness(leads, horizon) + _OTHER_LEADS, snapshots.counts[:, :, None, :, 0]
    losses = ((shares / (counts + 3)) @ snapshots.losses).add_(1e-7).log_()
    evidence = (shares * counts).sum(-1, keepdim=True) / (1 + RECORDS * _OTHER_LEADS)
    size, lead = snapshots.typical[..., 0].clamp(max=5) / 2 - 1, lateness(leads, horizon)
    traits = torch.broadcast_tensors(torch.ones_like(size), lead - _LEAD_CENTRE, size)
    regrets = losses.sub_(losses.amin(-1, keepdim=True)).mul_(evidence / (evidence + _FEW).sqrt())
    sloped, youth = dynamics_on(leads.device).damping > 0, _FEW / (_FEW + snapshots.seen)
    return regrets.add_(_YOUNG_SLOPE_HANDICAP * youth * sloped), torch.stack(traits, -1)


def filter_scores(window: Window, snapshots: State, query: Query) -> FilterScores:
    factors = torch.stack([query.at(one) for one in window.effects.unbind(1)], -1).exp()
    levels = levels_ahead(snapshots, query)
    forecasts = scaled(levels.unflatten(-1, (2, -1)), factors[..., None]).flatten(-2)
    standing = _standing(snapshots, query.leads, window.clock.horizon)
    return FilterScores(forecasts.clamp_(max=_MAX_VALUE), *standing)


def weights_at_lead(snapshots: State, lead: int, horizon: int, preferences: Preferences) -> Tensor:
    """[series, origin, filter]"""
    leads = torch.full((1, 1, 1), lead, device=snapshots.seen.device)
    return preferences.weights(*_standing(snapshots, leads, horizon))[:, :, 0]
