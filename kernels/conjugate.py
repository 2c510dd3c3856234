"""Conjugate priors with a given mean f and variance q of the linear predictor, in torch."""

import torch
from torch import Tensor

from gputensor.kernels.constants import MAX_LOGIT, MAX_LOGIT_VARIANCE
from gputensor.kernels.special import (
    digamma,
    guess_inverse_digamma,
    guess_inverse_trigamma,
    inverse_trigamma,
    polygamma,
    rescale,
)


def match_gamma(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Shape α and log mean ln(α/β) of the gamma law with ψ(α) − ln β = f and ψ′(α) = q."""
    shape = inverse_trigamma(variance)
    return shape, mean - polygamma(shape).gap


def match_beta(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """α and β of the beta law with ψ(α) − ψ(β) = f and ψ′(α) + ψ′(β) = q, by Newton's method."""
    distance = mean.abs().clamp(max=MAX_LOGIT)
    variance = variance.clamp(max=MAX_LOGIT_VARIANCE)
    small = guess_inverse_trigamma(variance * torch.sigmoid(distance))
    large = guess_inverse_digamma(digamma(small) + distance)
    for _ in range(6):
        low, high = polygamma(small), polygamma(large)
        mean_error = (large / small).log() + high.gap - low.gap - distance
        variance_error = low.trigamma + high.trigamma - variance
        determinant = low.trigamma * high.tetragamma + high.trigamma * low.tetragamma
        small_step = (high.tetragamma * mean_error - high.trigamma * variance_error) / determinant
        large_step = -(low.tetragamma * mean_error + low.trigamma * variance_error) / determinant
        small, large = rescale(small, small_step / small), rescale(large, large_step / large)
    return torch.where(mean > 0, large, small), torch.where(mean > 0, small, large)
