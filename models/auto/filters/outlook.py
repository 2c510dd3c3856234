"""The filters' joint forecast: its centre, and its spread from the errors that they have made."""

from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.auto.filter.state import State
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import TINY, derivative, poisson_variance
from gputensor.models.auto.filters.bank import Window, dynamics_on
from gputensor.models.auto.filters.weights import (
    FilterScores,
    Preferences,
    filter_scores,
    nearness,
    record_leads,
    weights_at_lead,
)
from gputensor.models.auto.query import Query

# The variance beyond Poisson's is at most this, which keeps a mean within a few times the median.
_MAX_EXCESS = 3.0
# The panel's dispersion has the weight of so many of a series' own errors.
_PANEL_ERRORS = 3.0
# That of a series with no count yet.
_UNSEEN_DISPERSION = 0.4


class Outlook(NamedTuple):
    """Each tensor is [series, origin, lead], but for those that say otherwise."""

    filter_scores: FilterScores
    weights: Tensor  # [..., filter]
    centre: Tensor  # the expected value on the filters' scale
    poisson: Tensor  # the variance that counting adds
    dispersion: Tensor  # the rest, for each unit of derivative, by the series' own errors
    errors: Tensor  # [series, origin, 1]: the number of those
    seen: Tensor  # [series, origin, 1]: and of the counts
    response: Response  # [series, origin]

    def excess(self, typical: Tensor) -> Tensor:
        """The variance beyond Poisson's. The dispersion is shrunk toward the typical one."""
        own = self.errors / (self.errors + _PANEL_ERRORS)
        dispersion = typical * ((self.dispersion + 1e-9) / typical) ** own
        dispersion = dispersion.where(self.seen > 0, _UNSEEN_DISPERSION)
        return (dispersion * derivative(self.centre)).clamp(max=_MAX_EXCESS)


def _response(snapshots: State, weights: Tensor) -> Response:
    dynamics, gains = dynamics_on(weights.device), (weights[:, :, None] * snapshots.gains).unbind(2)
    keeping = [
        (gain.abs() * shares).sum(-1) / (gain.abs().sum(-1) + TINY)
        for gain, shares in ((gains[1], dynamics.damping), (gains[2], dynamics.persistence))
    ]
    return Response(*(gain.sum(-1) for gain in gains), *keeping)


def _variances(
    squares: Tensor, counts: Tensor, response: Response, query: Query, horizon: int
) -> Tensor:
    """The growth with the lead is the filters' own, corrected as far as the records go."""
    growth = response.growth(max(horizon, query.reach))
    centres, first = record_leads(horizon, squares), squares[..., :1]
    surplus = squares - first - growth[:, :, None, centres.round().long()].log()
    surplus = surplus * (counts / (counts + 4 + 2 * centres))
    logs = first[..., 0] + (surplus * nearness(query.leads, horizon)).sum(-1)
    return query.of_leads(growth) * logs.exp()


def outlook(window: Window, snapshots: State, query: Query, preferences: Preferences) -> Outlook:
    horizon, rivals = window.clock.horizon, filter_scores(window, snapshots, query)
    weights = preferences.weights(rivals.regrets, rivals.traits)
    centre = (weights * rivals.forecasts).sum(-1)
    response = _response(snapshots, weights_at_lead(snapshots, 0, horizon, preferences))

    counts = snapshots.counts[:, :, None, :, 0]
    squares = weights @ (snapshots.squares + TINY).log().mT
    poisson = (weights @ snapshots.poisson.mT)[..., 0]
    exposure = (weights @ snapshots.exposure.mT)[..., 0]
    beyond = (_variances(squares, counts, response, query, horizon) - poisson).clamp(min=0)
    dispersion = (beyond + 0.4 * poisson / (counts[..., 0] + 5)) / (exposure + 0.02)
    counting, seen = poisson_variance(centre.expm1()), snapshots.seen[..., 0]
    return Outlook(rivals, weights, centre, counting, dispersion, counts[..., 0], seen, response)
