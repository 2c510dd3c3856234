"""The members of the pool, for some forecasts of some series."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.paths.definition import Quantiles, Renewal
from gputensor.kernels.auto.scale import TINY, scaled
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.tuples import map_tensors
from gputensor.models.auto.members.changepoint import find_change
from gputensor.models.auto.members.filters import FilterForecasts
from gputensor.models.auto.members.histogram import Histogram
from gputensor.models.auto.members.line import Line
from gputensor.models.auto.members.past import Past
from gputensor.models.auto.members.resampling import BINS, Orders, order_chances, same_phase

NAMES = "filters", "network", "bootstrap", "scaled bootstrap", "same phase", "renewal"
# A resampling member is a Dirichlet process whose base, the filters, has so many counts' weight.
_CONCENTRATION = 1.0


class Members(NamedTuple):
    lines: tuple[Line, ...]
    histograms: tuple[Histogram, ...]  # the last is of the sizes of `renewal`
    renewal: Renewal  # [series, origin, ...]
    orders: Tensor  # [series, origin, lead]: its chances
    own_shares: Tensor  # [..., member]. The rest of each one's weight goes to the first

    @property
    def each(self) -> tuple[Line | Histogram, ...]:
        *others, sizes = self.histograms
        return *self.lines, *others, sizes._replace(chance=sizes.chance * self.orders)

    def effective(self, weights: Tensor) -> Tensor:
        """[..., member]"""
        own = weights * self.own_shares
        own[..., 0] += (weights - own).sum(-1)
        return own

    def for_paths(self, weights: Tensor) -> tuple[Quantiles, Renewal]:
        """Of one origin. weights: the effective ones, less the chance of a stop."""

        def stacked(tables: list[Tensor]) -> Tensor:
            padded = [pad(one[:, 0], (0, BINS + 1 - one.shape[-1]), "replicate") for one in tables]
            return torch.stack(padded, 2)

        quantiles = Quantiles(
            passed=repeatable.cumsum(weights[:, 0], -1),
            knots=torch.stack([line.knots[:, 0] for line in self.lines], 2),
            levels=stacked(
                [1 - one.chance[..., None] * (1 - one.levels) for one in self.histograms]
            ),
            edges=stacked([one.scale[..., None] * one.edges for one in self.histograms]),
            packs=self.histograms[0].pack.flatten(),
        )
        return quantiles, map_tensors(lambda one: one[:, 0], self.renewal)


def members_of(base: FilterForecasts, lines: tuple[Line, ...]) -> Members:
    window, query, clock = base.window, base.query, base.window.clock
    past = Past(window, query)
    seasonal = Orders.of(past, window.effects[:, -1])
    changed, ratio = find_change(past, seasonal.factors)
    sizes, renewal = seasonal.renewal(2 * clock.horizon, ratio)
    others = (one for cycle, one in window.parts.items() if clock.turn % round(cycle.period))
    # The backstop knows no seasons, so it fades where they move a count by more than its noise.
    plain, centre = Orders.of(past, window.known_effects), base.outlook.centre
    moved = centre - scaled(centre, query.at(plain.factors / seasonal.factors))
    apart = moved.square() / (base.outlook.poisson + base.excess + TINY)
    resampled = (
        plain.bootstrap(ratio),
        seasonal.bootstrap(base.growth.lerp(ratio, changed)),
        same_phase(past, clock.turn, sum(others, window.known_effects)),
        sizes,
    )
    shares = [base.certainty * one.counts / (one.counts + _CONCENTRATION) for one in resampled]
    shares[0] *= (-apart / 2).clamp(min=-50).exp()
    return Members(
        lines,
        tuple(one.member for one in resampled),
        renewal,
        query.of_leads(order_chances(renewal)),
        torch.stack([torch.ones_like(base.certainty)] * len(lines) + shares, -1),
    )
