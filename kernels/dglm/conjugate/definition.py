"""Conjugate priors with a given mean f and variance q of the linear predictor, in torch.

Gradients come from the implicit function theorem, not through Newton's steps.
"""

from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.random.special import definition as special
from gputensor.kernels.random.special.definition import Polygamma, polygamma, rescale

# The solves are tested inside these bounds, and clamp to them.
MAX_LOGIT = 100.0
MAX_LOGIT_VARIANCE = 1e4


class _GammaShape(torch.autograd.Function):
    @staticmethod
    def forward(variance: Tensor) -> Tensor:
        return special.inverse_trigamma(variance)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.save_for_backward(output)

    @staticmethod
    def backward(context: Any, by_shape: Tensor) -> Tensor:
        return by_shape / polygamma(*context.saved_tensors).tetragamma


class _BetaShapes(torch.autograd.Function):
    @staticmethod
    def forward(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return _solve_beta(mean, variance)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        context.save_for_backward(*output)

    @staticmethod
    def backward(context: Any, by_alpha: Tensor, by_beta: Tensor) -> tuple[Tensor, Tensor]:
        a, b = map(polygamma, context.saved_tensors)
        determinant = a.trigamma * b.tetragamma + b.trigamma * a.tetragamma
        return (
            (by_alpha * b.tetragamma - by_beta * a.tetragamma) / determinant,
            (by_alpha * b.trigamma + by_beta * a.trigamma) / determinant,
        )


def match_gamma(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Shape α and log mean ln(α/β) of the gamma distribution with ψ(α) − ln β = f and ψ′(α) = q."""
    shape = _GammaShape.apply(variance)
    return shape, mean - polygamma(shape).gap


def match_beta(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """α and β of the beta distribution with ψ(α) − ψ(β) = f and ψ′(α) + ψ′(β) = q."""
    mean, variance = torch.broadcast_tensors(mean, variance)
    mean, variance = mean.clamp(-MAX_LOGIT, MAX_LOGIT), variance.clamp(max=MAX_LOGIT_VARIANCE)
    return _BetaShapes.apply(mean, variance)


def _solve_beta(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    distance = mean.abs()
    small = special.guess_inverse_trigamma(variance * torch.sigmoid(distance))
    large = special.guess_inverse_digamma(special.digamma(small) + distance)
    for _ in range(6):
        both = polygamma(torch.stack([small, large]))
        low, high = (Polygamma(*fields) for fields in zip(*both, strict=True))
        mean_error = (large / small).log() + high.gap - low.gap - distance
        variance_error = low.trigamma + high.trigamma - variance
        determinant = low.trigamma * high.tetragamma + high.trigamma * low.tetragamma
        small_step = (high.tetragamma * mean_error - high.trigamma * variance_error) / determinant
        large_step = -(low.tetragamma * mean_error + low.trigamma * variance_error) / determinant
        small, large = rescale(small, small_step / small), rescale(large, large_step / large)
    return torch.where(mean > 0, large, small), torch.where(mean > 0, small, large)
