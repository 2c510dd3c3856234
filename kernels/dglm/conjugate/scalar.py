"""Conjugate priors with a given mean and variance of the linear predictor."""

from gputensor.kernels.dglm.conjugate.definition import MAX_LOGIT, MAX_LOGIT_VARIANCE
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.random.special.scalar import (
    digamma,
    guess_inverse_digamma,
    guess_inverse_trigamma,
    inverse_trigamma_and_gap,
    polynomial,
    shifted_polygamma,
)
from gputensor.kernels.runtime.jit import inlined, scalar
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.single import is_single

# Newton's method converges quadratically, so a relative step this small leaves about 1e-11.
_LAST_STEP, _MAX_ITERATIONS = 3e-6, 40
_LAST_SINGLE_STEP = 1e-3
# With y = ψ′(x), exp(−ψ(x)) / y is this polynomial in y, to within 10⁻³ up to the bound.
_EXCESS = 1.23409e-06, -5.07322e-05, 0.000831394, -0.00690292, 0.036204, 0.00609957, 0.999314
_EXCESS_UP_TO = 12.0
# In t = y/(y + 8) − 0.3, the same is a polynomial to within 10⁻⁶, and the slope of exp(−ψ(x)) by y
# is one to within 0.2%. They are least-squares fits at Chebyshev points, highest power first.
_FINE_HIGH = (
    -293.2376611,
    2033.103121,
    2880.14877,
    7.040728731,
    35.06110043,
    186.4697999,
    90.04187562,
)
_FINE_LOW = (
    49.83859848,
    24.11534291,
    15.67002702,
    7.116789559,
    4.359122327,
    1.842174962,
    1.259906428,
)
_SLOPE = (247.6971178, 132.5886878, 44.56769697, 17.38913617, 10.38457547, 4.437192961, 1.647461895)
# A step down that is longer than this divides, so that the shape stays positive.
_LONG_STEP = 0.05


@scalar
def match_gamma(mean: Value, variance: Value) -> tuple[Value, Value]:
    shape, gap = inverse_trigamma_and_gap(variance)
    return shape, mean - gap


@inlined
def _fine_excess(t: Value) -> Value:
    cube = t * t * t
    return fma(polynomial(_FINE_HIGH, t), cube * cube * t, polynomial(_FINE_LOW, t))


@inlined
def _refine_shares(own: Value, other: Value, odds: Value) -> tuple[Value, Value]:
    """Two Newton steps on the polynomials, after which one on the functions is usually enough."""
    for _ in range(2):
        unit = 1 / ((own + 8) * (other + 8))
        s, t = fma(own * unit, other + 8, -0.3), fma(other * unit, own + 8, -0.3)
        error = other * _fine_excess(t) - odds * own * _fine_excess(s)
        step = error / fma(odds, polynomial(_SLOPE, s), polynomial(_SLOPE, t))
        own, other = own + step, other - step
    return own, other


@inlined
def _guess_shapes(distance: Value, variance: Value) -> tuple[Value, Value]:
    """The two shapes' shares of the variance are in the ratio of the odds, but for the excess."""
    odds = exp(-distance)
    share = variance / (1 + odds)
    usual = share <= _EXCESS_UP_TO
    own = where(usual, polynomial(_EXCESS, share * odds), 1.0)
    other = odds * where(usual, polynomial(_EXCESS, share), 1.0)
    unit = variance / (own + other)
    refined = _refine_shares(unit * own, unit * other, odds)
    small = guess_inverse_trigamma(where(usual, refined[0], unit * own))
    large = guess_inverse_trigamma(refined[1])
    if some(~usual):
        large = where(usual, large, guess_inverse_digamma(digamma(small) + distance))
    return small, large


@inlined
def _rescale(x: Value, step: Value) -> Value:
    moved = x * (1 + step)
    if some(step < -_LONG_STEP):
        moved = where(step < -_LONG_STEP, x / (1 - step), moved)
    return moved


@scalar
def match_beta(mean: Value, variance: Value) -> tuple[Value, Value]:
    distance = min(abs(mean), MAX_LOGIT)
    variance = min(variance, MAX_LOGIT_VARIANCE)
    small, large = _guess_shapes(distance, variance)
    unsettled, last_step = small > 0, _LAST_SINGLE_STEP if is_single(mean) else _LAST_STEP
    for _ in range(_MAX_ITERATIONS):
        low, low_rest, low_first, low_second = shifted_polygamma(small)
        high, high_rest, high_first, high_second = shifted_polygamma(large)
        mean_error = log(high / low) + high_rest - low_rest - distance
        variance_error = low_first + high_first - variance
        unit = 1 / ((low_first * high_second + high_first * low_second) * small * large)
        small_step = (high_second * mean_error - high_first * variance_error) * (unit * large)
        large_step = -(low_second * mean_error + low_first * variance_error) * (unit * small)
        small = where(unsettled, _rescale(small, small_step), small)
        large = where(unsettled, _rescale(large, large_step), large)
        unsettled &= max(abs(small_step), abs(large_step)) >= last_step
        if not some(unsettled):
            break
    return where(mean > 0, large, small), where(mean > 0, small, large)
