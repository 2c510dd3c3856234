"""The members that draw on a series' own past counts. docs/auto.md has their equations.

Each comes with the number of counts behind it. The bins are those of the last refit.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.paths.definition import Renewal
from gputensor.kernels.auto.scale import TINY, weighted_mean
from gputensor.models.auto.members.histogram import Histogram
from gputensor.models.auto.members.past import Past
from gputensor.models.auto.query import Query, read_steps

BINS = 32
# The turns that `same_phase` draws from, and those after which a count weighs 1/e as much.
_TURNS, _TURN_MEMORY = 12, 4.0
# In each hazard, the long-run chance has the weight of so many steps.
_PRIOR_STEPS = 1.0
# Gaps between orders that differ by about this share count as alike.
_GAP_BLUR = 0.1


class Resampled(NamedTuple):
    member: Histogram
    counts: Tensor  # [series, origin, lead or 1]


class Orders(NamedTuple):
    """A series as occurrence × size, under some effects.

    An effect's factor f falls on the chance of a sparse series, and on the size of a dense one:
    where a share p of the counts are positive, the size is multiplied by 1 − p + p f.
    """

    past: Past
    factors: Tensor  # [series, time]: on the mean
    on_size: Tensor  # and the part of them that is on the size
    edges: Tensor  # [series, 1, 1, edge]
    tallies: Tensor  # [series, origin, 1, bin], of the sizes without the effects
    chance: Tensor  # [series, origin, 1], without the effects
    size: Tensor  # likewise, the mean
    counts: Tensor  # likewise: the zeros and the sizes that the bins hold

    @classmethod
    def of(cls, past: Past, effects: Tensor) -> "Orders":
        y, settled = past.y, past.settled
        seen, factors, steps = (~y[:, settled].isnan()).double(), effects.exp(), y.shape[1]
        factors = factors / weighted_mean(factors[:, settled], seen).clamp(min=1e-6)
        share = weighted_mean((y[:, settled] > 0).double(), seen).clamp(max=1)
        on_size, positive = 1 - share + share * factors, y > 0

        sizes = (y / on_size[:, :steps]).clamp(min=1).where(positive, torch.nan)
        largest = sizes[:, settled].nan_to_num(1).amax(1, keepdim=True)
        least = sizes[:, settled].nan_to_num(torch.inf).amin(1, keepdim=True).minimum(largest)
        # They are even in the logarithm, but at least one pack apart.
        numbers = torch.arange(BINS + 1, dtype=y.dtype, device=y.device)
        edges = (least * ((largest + 1) / least) ** (numbers / BINS)).round()
        edges = (edges - numbers).cummax(1).values + numbers - 0.5
        bins = torch.searchsorted(edges, sizes.nan_to_num(0)) - 1
        held = (bins >= 0) & (bins < BINS) & (y == y.round())
        # A size that was scaled up from a low season is mostly noise. Whole weights add up exactly.
        weights = (64 * on_size[:, :steps]).ceil() * held
        tallies = past.tally(bins.clamp(0, BINS - 1), weights, BINS)

        orders = past.sums(on_size[:, :steps] * positive)
        return cls(
            past,
            factors,
            on_size,
            edges[:, None, None],
            tallies[:, :, None],
            chance=orders / (past.sums(factors[:, :steps]) + TINY),
            size=past.sums(y) / (orders + TINY),
            counts=past.sums((held | (y == 0)).double()),
        )

    def _resampled(self, chance: Tensor, size: Tensor) -> Resampled:
        member = Histogram.of(self.edges, self.tallies, chance, size, self.past.pack)
        return Resampled(member, self.counts)

    def _split(self, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """At the targets, with one more factor on the mean: the chance and the size."""
        factors, on_size = (self.past.query.at(one) for one in (self.factors, self.on_size))
        chance = self.chance * factors / on_size
        chance, size = chance.clamp(max=1), self.size * on_size * chance.clamp(min=1)
        on_size = 1 - chance + chance * ratio + TINY
        return chance * ratio / on_size, size * on_size

    def bootstrap(self, ratio: Tensor) -> Resampled:
        return self._resampled(*self._split(ratio))

    def renewal(self, longest: int, ratio: Tensor) -> tuple[Resampled, Renewal]:
        """The sizes alone, and when they come: [series, origin, ...] by the time since the last."""
        past, query, y = self.past, self.past.query, self.past.y
        steps = torch.arange(y.shape[1] + 1, device=y.device)
        last = pad(steps[:-1].where(y > 0, -longest).cummax(1).values, (1, 0), value=-longest)
        waited = (steps - 1 - last).clamp(max=longest - 1)
        gaps = torch.arange(1, longest + 1, dtype=y.dtype, device=y.device).log()
        alike = (-((gaps[:, None] - gaps) / _GAP_BLUR).square().clamp(max=100) / 2).exp()
        orders, tries = (
            past.tally(waited[:, :-1], one, longest) @ alike for one in (y > 0, y >= 0)
        )
        hazards = (orders + _PRIOR_STEPS * self.chance) / (tries + _PRIOR_STEPS)
        on_size = 1 + self.chance.clamp(max=1) * (ratio - 1) + TINY
        boosts = Query.every_lead(query.origins, query.reach).at(self.factors / self.on_size)
        boosts, size = boosts * ratio / on_size, self.size * on_size * query.at(self.on_size)
        sizes = self._resampled(torch.ones_like(size), size)
        return sizes, Renewal(hazards, boosts, waited[:, query.origins])


def order_chances(renewal: Renewal) -> Tensor:
    """[series, origin, lead], by following the distribution of the time since the last order."""
    hazards, chances = renewal.hazards, torch.empty_like(renewal.boosts)
    waited = torch.zeros_like(hazards).scatter_(2, renewal.waited[..., None], 1.0)
    for lead in range(chances.shape[2]):
        orders = (hazards * renewal.boosts[..., lead, None]).clamp_(max=1).mul_(waited)
        chances[..., lead] = orders.sum(2)
        waited = waited.sub_(orders).roll(1, 2)
        waited[..., -1] += waited[..., 0]
        waited[..., 0] = chances[..., lead]
    return chances.clamp_(0, 1)


def same_phase(past: Past, period: int, effects: Tensor) -> Resampled:
    """The last turns' counts at the target's phase. effects: those that are not the cycle's."""
    query, turns = past.query, torch.arange(_TURNS, device=past.y.device)
    then = query.last_turn(period)[..., None] - period * turns
    factors = effects.exp()
    y = read_steps(past.y / factors[:, : past.y.shape[1]], then)
    usable = (y >= 0) & (then >= past.first[..., None, None])
    weights = (-turns.double() / _TURN_MEMORY).exp() * usable
    counts, y = weights.sum(-1), y.where(weights > 0, 0)
    weights *= y > 0
    orders = weights.sum(-1)
    size = (weights * y).sum(-1) / (orders + TINY) * query.at(factors)
    # Each size has the bin that reaches halfway to its neighbours.
    sizes, order = y.where(y > 0, y.amax(-1, keepdim=True)).sort(dim=-1, stable=True)
    edges = torch.cat([sizes[..., :1], (sizes[..., 1:] + sizes[..., :-1]) / 2, sizes[..., -1:]], -1)
    chance, weights = orders / (counts + TINY), weights.gather(-1, order)
    return Resampled(Histogram.of(edges, weights, chance, size, past.pack), counts)
