"""Conjugate priors with a given mean and variance of the linear predictor, one at a time."""

import math

from gputensor.kernels.dglm.conjugate.definition import MAX_LOGIT, MAX_LOGIT_VARIANCE
from gputensor.kernels.random.special.scalar import (
    LAST_STEP,
    MAX_ITERATIONS,
    digamma,
    gap_and_trigamma,
    guess_inverse_digamma,
    guess_inverse_trigamma,
    inverse_trigamma,
    rescale,
    shifted_polygamma,
)
from gputensor.kernels.runtime.jit import scalar


@scalar
def match_gamma(mean: float, variance: float) -> tuple[float, float]:
    shape = inverse_trigamma(variance)
    return shape, mean - gap_and_trigamma(shape)[0]


@scalar
def match_beta(mean: float, variance: float) -> tuple[float, float]:
    distance = min(abs(mean), MAX_LOGIT)
    variance = min(variance, MAX_LOGIT_VARIANCE)
    odds = math.exp(-distance)
    share = variance / (1 + odds)
    small = guess_inverse_trigamma(share)
    if share < 1:
        large = guess_inverse_trigamma(share * odds)
    else:
        large = guess_inverse_digamma(digamma(small) + distance)
    for _ in range(MAX_ITERATIONS):
        low, low_rest, low_first, low_second = shifted_polygamma(small)
        high, high_rest, high_first, high_second = shifted_polygamma(large)
        mean_error = math.log(high / low) + high_rest - low_rest - distance
        variance_error = low_first + high_first - variance
        determinant = low_first * high_second + high_first * low_second
        small_step = (high_second * mean_error - high_first * variance_error) / (
            determinant * small
        )
        large_step = -(low_second * mean_error + low_first * variance_error) / (determinant * large)
        small, large = rescale(small, small_step), rescale(large, large_step)
        if max(abs(small_step), abs(large_step)) < LAST_STEP:
            break
    return (large, small) if mean > 0 else (small, large)
