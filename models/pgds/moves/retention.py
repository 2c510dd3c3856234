"""A Metropolis step on λ, with the factors integrated out.

Given them it would hardly move: even a dead component's tiny values would each pin it.
"""

import torch
from torch import Tensor

from gputensor.kernels.pgds.backward.definition import Messages, backward_pass
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.metropolis import random_steps
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds.settings import Parameters, resting_means


def _exposure_under(retention: Tensor, own: Tensor, beyond: Tensor, rng: Rng) -> Tensor:
    """ζ [chain, time + 1], by a backward pass of one component that has no counts."""
    nothing = torch.zeros_like(own)[..., None]
    dynamics = Dynamics(nothing[:, :1], retention[:, 0], nothing[:, 0], 1.0)
    return backward_pass(nothing, own, beyond / retention[:, 0], nothing, dynamics, rng).exposure


def move_retention(
    state: Parameters, messages: Messages, own: Tensor, concentration: float, rng: Rng
) -> tuple[Parameters, Messages]:
    """Its prior is uniform. own: each step's own exposure δ/τ₀, [chain, time]."""
    old, counts = state.retention, messages.counts.sum(2)
    carried, fresh = messages.transitions.sum((1, 2))[:, None], messages.inflow.sum(1, True)
    resting = concentration * resting_means(state).sum(1, True)
    steps, threshold = random_steps((1 / (carried + 1) + 1 / (fresh + 1)).sqrt(), rng)
    # Torch's sigmoid rounds by a chain's place in the batch.
    new = 1 / (1 + (1 - old) / old * (-steps).exp())
    exposure = _exposure_under(new, own, old[:, 0] * messages.exposure[:, -1], rng)

    def log_density(kept: Tensor, exposure: Tensor) -> Tensor:
        inflow = exposure[:, :1] + (1 - kept) * exposure[:, 1:-1].sum(1, True)
        tables = (carried + 1) * kept.log() + (fresh + 1) * (-kept).log1p()
        return tables - (counts * exposure[:, :-1]).sum(1, True) - resting * inflow

    accepted = threshold < log_density(new, exposure) - log_density(old, messages.exposure)
    return (
        state._replace(retention=new.where(accepted, old)),
        messages._replace(exposure=exposure.where(accepted, messages.exposure)),
    )
