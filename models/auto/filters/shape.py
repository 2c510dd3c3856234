"""The shape of the filters' distribution, as the panel's past forecasts correct it.

Each part of the line is stretched by a factor that is log-linear in a few traits of the forecast.
"""

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.auto.knots import MEDIAN, SCORES
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.descent import descend
from gputensor.models.auto.filters.examples import Examples
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.filters.rolling_forecasts import evenly_drawn

# The scores at which the stretch is set.
HINGES = (-2.0, -1.0, -0.3, 0.3, 1.0, 2.0)
TRAITS = 6
_MIDDLES = (np.array(SCORES[1:]) + SCORES[:-1]) / 2
# [hinge, segment], and [segment, knot]: how far each segment moves a knot from the median.
_STRETCHES = np.stack([np.interp(_MIDDLES, HINGES, one) for one in np.eye(len(HINGES))])
_SUMS = np.triu(np.ones((len(_MIDDLES), len(SCORES))), 1)
_SUMS -= _SUMS[:, MEDIAN, None]
_STRETCH_ROWS, _SUM_ROWS = (tuple(map(tuple, one.tolist())) for one in (_STRETCHES, _SUMS))
_STEPS, _BATCH, _BATCHES, _PRIOR_WEIGHT = 40, 2000, 4, 10.0


def stretched(knots: Tensor, logs: Tensor) -> Tensor:
    """[..., knot], from the median. logs: [..., hinge]."""
    stretches = (logs @ constant(_STRETCH_ROWS, logs)).clamp(-3, 2).exp()
    return (knots.diff() * stretches) @ constant(_SUM_ROWS, logs)


def traits_of(ahead: Outlook, excess: Tensor) -> Tensor:
    """[..., trait]: one, the lead, how overdispersed, how wide, how sparse, and how young."""
    one, lead, _ = ahead.filter_scores.traits.unbind(-1)
    share, youth = excess / (excess + ahead.poisson + TINY), one * 12 / (12 + ahead.seen)
    traits = torch.stack([one, lead, share - 0.5, excess.sqrt(), (-ahead.centre).exp(), youth], -1)
    # Where nothing is expected, a small stretch would multiply the mean.
    return traits * (ahead.centre / (ahead.centre + 0.005))[..., None]


def learn_shape(examples: Examples, weights: Tensor, traits: Tensor, information: float) -> Tensor:
    """[trait, hinge]"""
    rows = evenly_drawn(weights * examples.boost, _BATCHES * min(_BATCH, len(weights)))
    batches = [(examples.take(some), traits[some].float()) for some in rows.view(-1, _BATCHES).T]

    def loss(shape: Tensor, step: int) -> Tensor:
        some, their_traits = batches[step % _BATCHES]
        losses = some.loss(stretched(some.knots, their_traits @ shape)) / some.boost
        return losses.mean() + _PRIOR_WEIGHT * shape.square().sum() / information

    return descend(loss, examples.unit.new_zeros(TRAITS, len(HINGES)), _STEPS, 0.08).double()
