"""The one sequential step in the update of a Poisson–gamma dynamical system's component weights."""

import torch
from torch import Tensor

from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.runtime.operation import operation


@operation(writes=["weights"])
def _fused_pgds_weights(
    gammas: Tensor, own_rates: Tensor, coupling: Tensor, weights: Tensor
) -> None: ...


def rescale_weights(
    gammas: Tensor, own_rates: Tensor, coupling: Tensor, weights: Tensor, *, fused: bool
) -> Tensor:
    """One k after another, νₖ = gammaₖ / (own rateₖ + Σ νⱼ (wₖ + wⱼ) over j ≠ k).

    All are [chain, component]. gammas: unit-rate draws. coupling: w. weights: the present ν.
    """
    weights = weights.clone(memory_format=torch.contiguous_format)
    if fused and _fused_pgds_weights.runs_on(weights.device):
        _fused_pgds_weights(gammas, own_rates, coupling, weights)
        return weights
    for k in range(weights.shape[1]):
        weights[:, k] = 0
        others = (weights * (coupling + coupling[:, k, None])).sum(1)
        weights[:, k] = (gammas[:, k] / (own_rates[:, k] + others)).clamp(min=MIN_POSITIVE)
    return weights
