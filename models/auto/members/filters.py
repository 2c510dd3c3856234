"""The filters' distribution, and that as the network corrects it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.state import UNSCORED
from gputensor.kernels.auto.knots import MEDIAN, tidied
from gputensor.kernels.auto.scale import TINY, derivative
from gputensor.models.auto.filters.bank import FILTERS, Window
from gputensor.models.auto.filters.hyperparameters import Hyperparameters
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.filters.poisson_knots import knots_of
from gputensor.models.auto.filters.shape import stretched, traits_of
from gputensor.models.auto.members.line import Line
from gputensor.models.auto.network.features import features
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.query import Query

# The variance of the regressors' and events' effects is at most this.
_MAX_VARIANCE = 0.25
# At this much of it, the network's correction is halved.
_UNCERTAIN = 0.05
# The network may not take a knot past both the filters' last and about twice the largest count.
_HEADROOM = 0.7


@dataclass(frozen=True)
class FilterForecasts:
    """Tensors are [series, origin, lead]."""

    window: Window
    query: Query
    pulse: Tensor | None  # at the origins, for the network
    outlook: Outlook
    excess: Tensor  # the variance beyond Poisson's
    certainty: Tensor  # the share of all the variance that is not that of uncertain effects
    knots: Tensor
    unit: Tensor  # in which the network moves them

    @classmethod
    def of(
        cls,
        window: Window,
        query: Query,
        ahead: Outlook,
        pooled: Hyperparameters,
        pulse: Tensor | None,
    ) -> "FilterForecasts":
        of_effects = query.at(window.variances).clamp(max=_MAX_VARIANCE)
        of_effects = of_effects * derivative(ahead.centre).square()
        excess = ahead.excess(pooled.typical) + of_effects
        certainty = 1 - of_effects / (ahead.poisson + excess + TINY)
        knots, unit = knots_of(ahead.centre, ahead.poisson, excess)
        knots = knots[..., MEDIAN, None] + stretched(knots, traits_of(ahead, excess) @ pooled.shape)
        return cls(window, query, pulse, ahead, excess, certainty, tidied(knots), unit)

    @cached_property
    def features(self) -> tuple[Tensor, Tensor]:
        assert self.pulse is not None
        return features(self.window, self.query, self.outlook, self.excess, self.pulse)

    @property
    def growth(self) -> Tensor:
        """The forecast count, over that of the slowest filter with all the seasons."""
        slow = self.outlook.filter_scores.forecasts[..., len(FILTERS) // 2]
        return (self.outlook.centre.expm1() + 0.01) / (slow.expm1() + 0.01)

    def lines(self, network: Network | None, *, in_the_past: bool = False) -> tuple[Line, Line]:
        if network is None:
            return Line(self.knots), Line(self.knots)
        times = self.window.first_step + self.query.targets if in_the_past else None
        corrected = network.corrected(self.knots, self.unit, self.features, times)
        largest = self.window.largest(self.query.origins)
        corrected = corrected.minimum(self.knots[..., -1:].maximum(largest + _HEADROOM))
        # It was judged on started series, up to the scored horizon, and under known effects.
        fading = (self.window.clock.horizon / (self.query.leads.double() + 1)).clamp(max=1)
        fading = fading * (self.outlook.seen > UNSCORED)
        fading = fading / (1 + self.query.at(self.window.variances) / _UNCERTAIN)
        return Line(self.knots), Line(tidied(torch.lerp(self.knots, corrected, fading[..., None])))
