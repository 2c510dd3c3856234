"""The members' weights, by stacking: those under which the pool's past forecasts score best.

The score is the ranked logarithmic one, −∫ ln P(the count's side of x) dx. It is proper, and is in
the count's own units. For rare orders it tends to the Poisson deviance of the mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.rolling_forecasts import RollingForecasts, evenly_drawn, spread
from gputensor.models.auto.filters.weights import lateness
from gputensor.models.auto.pool.members import Members
from gputensor.models.auto.query import Query

# The weights before any record, in the order of `NAMES`.
_START = 0.3, 0.4, 0.075, 0.075, 0.075, 0.075
# The share of those in a series' prior, so that the panel rules no member out.
_FLOOR = 0.1
# The integral runs over the members' ranges between these levels.
_RANGE = 0.01, 0.999
# Added to each probability, which bounds the effect of one wild count.
_LEAST_CHANCE = 1e-4
# In steps of a record: the weight of the prior, for the panel and for a series.
_PANEL_PULL, _OWN_PULL = 2.0, 25.0
# At this divergence from the prior, its pull has halved. So a series can be unlike all the others.
_DIVERGENCE = 0.3
# A member's prior is multiplied by exp(−this × its regret).
_LEARNING_RATE = 0.7
_PANEL_OUTCOMES = 30_000


class Record(NamedTuple):
    """Whether each scored count was above some thresholds, and the chances that were given."""

    chances: Tensor  # [series, outcome, member]
    weights: Tensor  # [series, outcome]: such that the best member loses about 1 a step
    units: Tensor  # [series, 1]: that loss, in counts
    regrets: Tensor  # [series, member]: how much more each loses alone, over the root of the steps

    @classmethod
    def of(cls, members: Members, rolling: RollingForecasts) -> "Record":
        """Each member gives one threshold, evenly over its range."""
        each, y, query = members.each, rolling.counts[..., None], rolling.query
        low, high = torch.stack([one.quantile(constant(_RANGE, y)) for one in each], -1).unbind(-2)
        turns = query.targets[..., None] * len(each) + torch.arange(len(each), device=y.device)
        thresholds = (low + (high - low + 1) * spread(turns + query.leads[..., None])).floor()
        across = thresholds[..., None]
        inside = (low[..., None, :] <= across) & (across <= high[..., None, :])
        steps = rolling.steps * rolling.ordinary
        weights = ((high - low + 1) / inside.sum(-1).clamp(min=1) * steps[..., None]).flatten(1)

        cdfs = torch.stack([one.cdf(thresholds) for one in each], -1)
        cdfs = cdfs[..., :1].lerp(cdfs, members.own_shares[..., None, :])
        chances = (cdfs - (y > thresholds).double()[..., None]).abs_().flatten(1, 3)
        chances = chances.add_(_LEAST_CHANCE).div_(1 + _LEAST_CHANCE)
        losses, total = -(weights[:, None] @ chances.log())[:, 0], steps.sum((1, 2))[:, None]
        least = losses.amin(1, keepdim=True)
        units = least / (total + TINY) + 0.1
        regrets, orders = (losses - least) / units, (steps * (y[..., 0] > 0)).sum((1, 2))[:, None]
        # This score hardly sees packs. By the likelihood, a line loses ln(pack) at each order.
        packs = members.histograms[0].pack[:, 0]
        regrets[:, : len(members.lines)] += (orders - 1).clamp(min=0) * packs.log()
        return cls(chances, weights / units, units, regrets / (total + 10).sqrt())


def _stacked(chances: Tensor, weights: Tensor, prior: Tensor, pull: float, steps: int) -> Tensor:
    """[row, member] logarithms of the w that maximises Σ weights ln(chances · w) − penalty(w).

    The penalty is pull × c ln(1 + KL(w, prior) / c), with c = _DIVERGENCE. It takes so many steps
    of Gauss and Newton's method from the prior, whose logarithms are given.
    """
    logs = prior.expand(len(chances), -1)
    for _ in range(steps):
        shares, apart = logs.exp(), logs - prior
        divergence = (shares * apart).sum(1, keepdim=True)
        pulls = shares * pull / (1 + divergence / _DIVERGENCE)
        gains = (chances / (chances @ shares[..., None])).sub_(1)
        weighted = gains * weights[..., None]
        gradient = shares * weighted.sum(1) - pulls * (apart - divergence)
        curvature = shares[..., None] * (weighted.mT @ gains) * shares[:, None]
        step = torch.linalg.solve_ex(curvature + torch.diag_embed(pulls), gradient).result
        logs = (logs + step.clamp(-1.5, 1)).log_softmax(1)
    return logs


def starting_weights(like: Tensor) -> Tensor:
    """As `panel_weights`."""
    return constant(_START, like).repeat(2, 1)


def panel_weights(record: Record, query: Query) -> Tensor:
    """[2, member]: the weights that suit the panel at the first lead and at the last scored one."""
    start, (series, outcomes, members) = constant(_START, record.units), record.chances.shape
    # Large counts matter more to a user, and different series' errors are far from independent.
    sizes = record.units.sqrt().clamp(max=record.units.sqrt().quantile(0.98))
    weights = (record.weights * sizes / sizes.mean()).flatten() / series**0.5
    chosen = evenly_drawn(weights, min(_PANEL_OUTCOMES, 4 * series * outcomes))
    late = lateness(query.leads, query.reach).flatten()[chosen // members]
    ends = 2 * torch.stack([1 - late, late]).square() * weights.sum() / len(chosen)
    chances = record.chances.flatten(0, 1)[chosen].expand(2, -1, -1)
    return _stacked(chances, ends, start.log(), _PANEL_PULL, steps=12).exp().lerp(start, _FLOOR)


def own_leanings(record: Record, panel: Tensor) -> Tensor:
    """[series, member]: the logarithm of each series' weights over the panel's."""
    usual = panel[0].lerp(panel[1], 0.75).log()  # the mean lead's lateness is about this
    prior = (usual - (_LEARNING_RATE * record.regrets).clamp(max=30)).log_softmax(1)
    return _stacked(record.chances, record.weights, prior, _OWN_PULL, steps=3) - usual


def weights_at(leads: Tensor, horizon: int, panel: Tensor, leanings: Tensor) -> Tensor:
    """[series, origin, lead, member]"""
    prior = panel[0].lerp(panel[1], lateness(leads, horizon)[..., None])
    return (prior.log() + leanings[:, None, None]).softmax(-1)
