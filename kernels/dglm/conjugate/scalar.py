"""Conjugate priors with a given mean and variance of the linear predictor."""

from gputensor.kernels.dglm.conjugate.definition import MAX_LOGIT, MAX_LOGIT_VARIANCE
from gputensor.kernels.random.special.elementary import exp, log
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
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value


@scalar
def match_gamma(mean: Value, variance: Value) -> tuple[Value, Value]:
    shape = inverse_trigamma(variance)
    return shape, mean - gap_and_trigamma(shape)[0]


@scalar
def match_beta(mean: Value, variance: Value) -> tuple[Value, Value]:
    distance = min(abs(mean), MAX_LOGIT)
    variance = min(variance, MAX_LOGIT_VARIANCE)
    odds = exp(-distance)
    share = variance / (1 + odds)
    small, large = guess_inverse_trigamma(share), guess_inverse_trigamma(share * odds)
    if some(share >= 1):
        large = where(share < 1, large, guess_inverse_digamma(digamma(small) + distance))
    unsettled = small > 0
    for _ in range(MAX_ITERATIONS):
        low, low_rest, low_first, low_second = shifted_polygamma(small)
        high, high_rest, high_first, high_second = shifted_polygamma(large)
        mean_error = log(high / low) + high_rest - low_rest - distance
        variance_error = low_first + high_first - variance
        determinant = low_first * high_second + high_first * low_second
        small_step = (high_second * mean_error - high_first * variance_error) / (
            determinant * small
        )
        large_step = -(low_second * mean_error + low_first * variance_error) / (determinant * large)
        small = where(unsettled, rescale(small, small_step), small)
        large = where(unsettled, rescale(large, large_step), large)
        unsettled &= max(abs(small_step), abs(large_step)) >= LAST_STEP
        if not some(unsettled):
            break
    return where(mean > 0, large, small), where(mean > 0, small, large)
