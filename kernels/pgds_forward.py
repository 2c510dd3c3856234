"""The forward pass of a Poisson–gamma dynamical system: the factors are drawn step by step."""

import torch
from torch import Tensor

from gputensor.kernels import draws
from gputensor.kernels.constants import LOG_NEGLIGIBLE
from gputensor.kernels.rng import Rng


def forward_pass(
    counts: Tensor,
    rates: Tensor,
    first_mean: Tensor,
    transition: Tensor,
    concentration: float,
    rng: Rng,
) -> Tensor:
    """θₖ⁽ᵗ⁾ ~ Gamma(mₖ⁽ᵗ⁾ + τ₀ Σⱼ πₖⱼ θⱼ⁽ᵗ⁻¹⁾, rate⁽ᵗ⁾), with `first_mean` as the first sum.

    With no counts and the rate τ₀, this simulates the prior.

    counts: m, [chain, time, component], like the result. rates: [chain, time].
    first_mean: [chain, component]. transition: [chain, component, source].
    """
    factors = counts.new_empty(counts.shape)
    if rng.fused:
        from gputensor.kernels.cpu.pgds_forward import launch

        launch(counts, rates, first_mean, transition, concentration, rng.next_key(), factors)
        return factors
    mean = first_mean
    for step in range(counts.shape[1]):
        logs = draws.log_gamma(counts[:, step] + concentration * mean, rng)
        factors[:, step] = torch.where(logs < LOG_NEGLIGIBLE, 0, logs.exp() / rates[:, step, None])
        mean = (transition @ factors[:, step, :, None])[..., 0]
    return factors
