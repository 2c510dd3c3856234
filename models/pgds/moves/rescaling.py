"""A Metropolis step along (c Θ, δ / c), which the likelihood does not see.

The size of Θ sets how noisy the dynamics are, and so how wide forecasts are. Given Θ the counts fix
δ, and given δ they fix Θ, so the Gibbs steps alone move it by about 1/√(total count) a sweep.
"""

import math

from torch import Tensor

from gputensor.kernels.random.metropolis import random_steps
from gputensor.kernels.random.rising.definition import log_rising_
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds import settings as priors
from gputensor.models.pgds.settings import (
    Parameters,
    Settings,
    carried_means,
    fixed_concentration,
)

# The information that a gamma draw holds on ln c lies between ½ and 1.
_INFORMATION = 0.75


def rescale(state: Parameters, log_factors: Tensor, settings: Settings, rng: Rng) -> Parameters:
    """A learnt τ₀ grows with Θ. log_factors: ln Θ, which is finite unless its prior is zero."""
    concentration, strength = fixed_concentration(settings), settings.hyperprior_strength
    learnt = settings.concentration is None
    moving = slice(0 if learnt else 1, None)  # the steps whose prior grows too
    shapes, logs = concentration * carried_means(state)[:, moving], log_factors[:, moving]
    alive = ((shapes > 0) & logs.isfinite()).flatten(1)
    shapes, logs = shapes.flatten(1).where(alive, 1.0), logs.flatten(1)
    # The terms of the log density that are linear in ln c. They do not change under the move.
    rising = strength if learnt else concentration * state.weights.sum(1)
    falling = strength * state.scale.shape[1]
    precision = _INFORMATION * alive.sum(1, dtype=shapes.dtype) + rising + falling
    log_c, threshold = random_steps(precision.rsqrt(), rng)
    c = log_c.exp()

    gained = log_c.expm1()[:, None] * shapes
    steps = (logs + (log_c[:, None] + math.log(concentration))).mul_(gained)
    steps += shapes * log_c[:, None]
    steps -= log_rising_(shapes, gained, fused=rng.fused)
    size = concentration * state.factors.sum((1, 2))
    if learnt:
        size += strength / priors.MEAN_CONCENTRATION * state.concentration[:, 0]
    log_ratio = (
        steps.masked_fill_(~alive, 0.0).sum(1)
        + (rising - falling) * log_c
        - (c - 1) * size
        - (1 / c - 1) * strength * state.scale.sum(1)
    )
    c = c.where(threshold < log_ratio, 1.0)[:, None]
    return state._replace(
        factors=state.factors * c[..., None],
        scale=state.scale / c,
        concentration=state.concentration * c if learnt else state.concentration,
    )
