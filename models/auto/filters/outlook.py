"""The filters' joint forecast: its centre, and its spread from the errors that they have made."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.definition import poisson_variance
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import TINY, derivative
from gputensor.models.auto.filters.bank import VARIANTS, Window, dynamics_on
from gputensor.models.auto.filters.weights import (
    FilterScores,
    Preferences,
    by_filter,
    filter_scores,
    nearness,
    record_leads,
    usual_weights,
)

# The variance beyond Poisson's is at most this, which keeps a mean within a few times the median.
_MAX_EXCESS = 3.0
# The panel's dispersion has the weight of so many of a series' own errors.
_PANEL_ERRORS = 3.0
# That of a series with no count yet.
_UNSEEN_DISPERSION = 0.4


class Calibration(NamedTuple):
    """What the panel's errors say of the dispersions."""

    typical: Tensor  # []
    corrections: Tensor  # [3], of a logarithm: for all, by the lead, and by its own size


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

    def calibrating(self, typical: Tensor) -> tuple[Tensor, Tensor]:
        """The dispersion, shrunk to the typical one, and [..., 3] what its corrections go by."""
        own = ((self.dispersion + 1e-9) / typical).log()
        own = own * self.errors / (self.errors + _PANEL_ERRORS)
        one, lead, _ = self.filter_scores.traits.unbind(-1)
        return typical * own.exp(), torch.stack([one, lead, own.clamp(-3, 3)], -1)

    def excess(self, calibration: Calibration) -> Tensor:
        """The variance beyond Poisson's."""
        dispersion, traits = self.calibrating(calibration.typical)
        dispersion = dispersion * (traits @ calibration.corrections).exp()
        dispersion = dispersion.where(self.seen > 0, _UNSEEN_DISPERSION)
        return (dispersion * derivative(self.centre)).clamp(max=_MAX_EXCESS)


def _response(shown: Tensor, weights: Tensor) -> Response:
    dynamics = dynamics_on(shown.device)
    gains = [weights * by_filter(shown, at.GAINS + state * at.LANES) for state in range(3)]
    keeping = [
        (gain.abs() * shares.repeat(VARIANTS)).sum(-1) / (gain.abs().sum(-1) + TINY)
        for gain, shares in ((gains[1], dynamics.damping), (gains[2], dynamics.persistence))
    ]
    return Response(*(gain.sum(-1) for gain in gains), *keeping)


def _variances(
    squares: Tensor, counts: Tensor, response: Response, leads: Tensor, horizon: int
) -> Tensor:
    """The growth with the lead is the filters' own, corrected as far as the records go."""
    growth = response.growth(max(horizon, int(leads.max()) + 1))
    centres, first = record_leads(horizon, squares), squares[..., :1]
    surplus = (squares / (first * growth[:, :, None, centres.round().long()])).log()
    surplus = surplus * counts / (counts + 4 + 2 * centres)
    grown = growth.gather(2, leads.expand(len(growth), -1, -1))
    return first[..., 0] * grown * (surplus * nearness(leads, horizon)).sum(-1).exp()


def outlook(
    window: Window, shown: Tensor, origins: Tensor, leads: Tensor, preferences: Preferences
) -> Outlook:
    """shown: the states at the origins. leads: [origin, lead]."""
    horizon, common = window.clock.horizon, shown[:, :, None, VARIANTS - 1]
    rivals = filter_scores(window, shown, origins, leads)
    weights = preferences.weights(rivals.regrets, rivals.traits)
    centre = (weights * rivals.forecasts).sum(-1)
    response = _response(shown, usual_weights(shown, horizon, preferences))

    counts, totals = common[..., at.COUNTS : at.WEIGHTS], common[..., at.WEIGHTS : at.ISSUED] + TINY
    sums = torch.stack([by_filter(shown, at.SQUARES + at.LANES * j) for j in range(at.RECORDS + 2)])
    sums = sums.movedim(0, -1)
    squares = (weights @ (sums[..., : at.RECORDS] / totals + 1e-12).log()).exp()
    poisson, exposure = (weights @ sums[..., at.RECORDS :] / totals[..., :1]).unbind(-1)
    errors = counts[..., 0]
    # Counts can be steadier than Poisson's, as at a full house, but that takes strong evidence.
    chance = (3 * (2 / (errors + TINY)).sqrt()).clamp(max=30).exp()
    steadiness = (squares[..., 0] / (poisson + TINY) * chance).clamp(0.02, 1)
    poisson = poisson * steadiness

    beyond = (_variances(squares, counts, response, leads, horizon) - poisson).clamp(min=0)
    dispersion = (beyond + 0.4 * poisson / (errors + 5)) / (exposure + 0.02)
    counting = poisson_variance(centre.expm1()) * steadiness
    return Outlook(
        rivals, weights, centre, counting, dispersion, errors, common[..., at.SEEN], response
    )
