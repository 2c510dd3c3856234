"""A Metropolis step along (c Θ, δ / c), which the likelihood does not see.

The size of Θ sets how noisy the dynamics are, and so how wide forecasts are. Given Θ the counts fix
δ, and given δ they fix Θ, so the Gibbs steps alone move it by about 1/√(total count) a sweep.
"""

import math

from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds.settings import Parameters

# The best step of a random walk on a normal target, in its standard deviations.
_STEP = 2.4
# The information that a gamma draw holds on ln c lies between ½ and 1.
_INFORMATION = 0.75


def rescale(
    state: Parameters, log_factors: Tensor, concentration: float, strength: float, rng: Rng
) -> Parameters:
    """log_factors: ln Θ, which is finite where Θ has underflowed, unless its prior is zero."""
    shapes = concentration * state.factors[:, :-1] @ state.transition.mT
    alive = (shapes > 0) & log_factors[:, 1:].isfinite()
    shapes = shapes.where(alive, 1.0).flatten(1)
    logs, alive = log_factors[:, 1:].flatten(1), alive.flatten(1)
    # The terms of the log density that are linear in ln c. They do not change under the move.
    first_shapes, scale_shapes = (
        concentration * state.weights.sum(1),
        strength * state.scale.shape[1],
    )
    precision = _INFORMATION * alive.sum(1, dtype=shapes.dtype) + first_shapes + scale_shapes
    log_c = (_STEP * draws.normal(precision, rng) / precision.sqrt()).clamp(-1, 1)
    c = log_c.exp()

    scaled = c[:, None] * shapes
    steps = (scaled - shapes) * (logs + math.log(concentration)) + scaled * log_c[:, None]
    log_ratio = (
        (steps - scaled.lgamma() + shapes.lgamma()).where(alive, 0.0).sum(1)
        + (first_shapes - scale_shapes) * log_c
        - (c - 1) * concentration * state.factors.sum((1, 2))
        - (1 / c - 1) * strength * state.scale.sum(1)
    )
    c = c.where(draws.uniform(c, rng).log() < log_ratio, 1.0)[:, None]
    return state._replace(factors=state.factors * c[..., None], scale=state.scale / c)
