"""Metropolis steps along the directions in which the Gibbs steps hardly move."""

import math

import torch
from torch import Tensor

from gputensor.kernels.pgds.backward.definition import Messages, backward_pass
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.metropolis import random_steps
from gputensor.kernels.random.rising.definition import log_rising_
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds import settings as priors
from gputensor.models.pgds.settings import Parameters, Settings, fixed_concentration

# The information that a gamma draw holds on ln c lies between ½ and 1.
_INFORMATION = 0.75


def rescale(state: Parameters, log_factors: Tensor, settings: Settings, rng: Rng) -> Parameters:
    """A step along (c Θ, δ / c), which the likelihood does not see. A learnt τ₀ grows with Θ.

    The size of Θ sets how noisy the dynamics are, and so how wide forecasts are. Θ and δ each fix
    the other, so the Gibbs steps alone move it by about 1/√(total count) a sweep.

    log_factors: ln Θ, which is finite unless its prior is zero.
    """
    concentration, strength = fixed_concentration(settings), settings.hyperprior_strength
    learnt = settings.concentration is None
    moving = slice(0 if learnt else 1, None)  # the steps whose prior grows too
    shapes, logs = concentration * state.carried_means()[:, moving], log_factors[:, moving]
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


def _exposure_under(retention: Tensor, own: Tensor, beyond: Tensor, rng: Rng) -> Tensor:
    """ζ [chain, time + 1], by a backward pass of one component that has no counts."""
    nothing = torch.zeros_like(own)[..., None]
    dynamics = Dynamics(nothing[:, :1], retention[:, 0], nothing[:, 0], 1.0)
    return backward_pass(nothing, own, beyond / retention[:, 0], nothing, dynamics, rng).exposure


def move_retention(
    state: Parameters, messages: Messages, own: Tensor, concentration: float, rng: Rng
) -> tuple[Parameters, Messages]:
    """A step on λ, whose prior is uniform, with the factors integrated out.

    Given them it would hardly move: even a dead component's tiny values would each pin it.

    own: each step's own exposure δ/τ₀, [chain, time].
    """
    old, counts = state.retention, messages.counts.sum(2)
    carried, fresh = messages.transitions.sum((1, 2))[:, None], messages.inflow.sum(1, True)
    resting = concentration * state.resting_means().sum(1, True)
    steps, threshold = random_steps((1 / (carried + 1) + 1 / (fresh + 1)).sqrt(), rng)
    # Torch's sigmoid rounds by a chain's position in the batch.
    new = 1 / (1 + (1 - old) / old * (-steps).exp())
    exposure = _exposure_under(new, own, old[:, 0] * messages.exposure[:, -1], rng)

    def log_density(kept: Tensor, exposure: Tensor) -> Tensor:
        inflow = exposure[:, :1] + (1 - kept) * exposure[:, 1:-1].sum(1, True)
        tables = (carried + 1) * kept.log() + (fresh + 1) * (-kept).log1p()
        return tables - (counts * exposure[:, :-1]).sum(1, True) - resting * inflow

    accepted = threshold < log_density(new, exposure) - log_density(old, messages.exposure)
    messages = messages._replace(exposure=exposure.where(accepted, messages.exposure))
    return state._replace(retention=new.where(accepted, old)), messages
