"""The forward pass of a Poisson–gamma dynamical system: the factors are drawn step by step."""

import torch
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.operation import operation


@operation(writes=["factors", "logs"])
def _fused_pgds_forward(
    counts: Tensor,
    rates: Tensor,
    first_mean: Tensor,
    dynamics: Dynamics,
    key: Key,
    factors: Tensor,
    logs: Tensor,
) -> None: ...


def forward_pass(
    counts: Tensor, rates: Tensor, first_mean: Tensor, dynamics: Dynamics, rng: Rng
) -> tuple[Tensor, Tensor]:
    """θₖ⁽ᵗ⁾ ~ Gamma(mₖ⁽ᵗ⁾ + τ₀ × its prior mean, rate⁽ᵗ⁾). That mean is first `first_mean`.

    With no counts and the rate τ₀, this simulates the prior. Returns θ and ln θ.

    counts: m, [chain, time, component], like the results. rates: [chain, time].
    first_mean: [chain, component].
    """
    factors, logs = counts.new_empty(counts.shape), counts.new_empty(counts.shape)
    if rng.fuses(_fused_pgds_forward):
        _fused_pgds_forward(counts, rates, first_mean, dynamics, rng.next_key(), factors, logs)
        return factors, logs
    mean = first_mean
    for step in range(counts.shape[1]):
        shapes = counts[:, step] + dynamics.concentration * mean
        logs[:, step] = draws.log_gamma(shapes, rng) - rates[:, step, None].log()
        factors[:, step] = torch.where(logs[:, step] < LOG_NEGLIGIBLE, 0, logs[:, step].exp())
        mean = (dynamics.carry @ factors[:, step, :, None])[..., 0] + dynamics.inflow
    return factors, logs
