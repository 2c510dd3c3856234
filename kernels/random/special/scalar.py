"""Digamma, trigamma and its inverse, and the Poisson log pmf, for one number at a time."""

import math

from gputensor.kernels.random.special.elementary import log
from gputensor.kernels.random.special.series import (
    DIGAMMA_SERIES,
    SERIES_START,
    STIRLING_SERIES,
    TETRAGAMMA_SERIES,
    TRIGAMMA_SERIES,
)
from gputensor.kernels.runtime.instructions import fma
from gputensor.kernels.runtime.jit import inlined, scalar

# Newton's method converges quadratically, so a relative step this small leaves about 1e-14.
LAST_STEP = 1e-7
MAX_ITERATIONS = 40


@inlined
def polynomial(c: tuple[float, ...], x: float) -> float:
    # Written in pairs, whose products do not wait for each other as Horner's do.
    square = x * x
    high = fma(c[0], square, fma(c[1], x, c[2]))
    return fma(high, square * square, fma(fma(c[3], x, c[4]), square, fma(c[5], x, c[6])))


@inlined
def shifted_polygamma(x: float) -> tuple[float, float, float, float]:
    """(z, ψ(x) − ln z, ψ′(x), ψ″(x)) for some z ≥ x. The caller takes the log, if it needs one."""
    rest = first = second = 0.0
    if x < SERIES_START:
        # Of the ten terms 1/(x + i), the outermost two left always have the same sum of divisors.
        product, span = x * (x + 9), 2 * x + 9
        for i in range(5):
            inverse = 1 / (product + i * (9 - i))
            pair = span * inverse
            rest += pair
            first += fma(pair, pair, -2 * inverse)
            second = fma(pair, fma(pair, pair, -3 * inverse), second)
        x += 10
    inverse = 1 / x
    square = inverse * inverse
    rest += 0.5 * inverse + square * polynomial(DIGAMMA_SERIES, square)
    first += inverse + square * (0.5 + inverse * polynomial(TRIGAMMA_SERIES, square))
    second = 2 * second + square * (1 + inverse + square * polynomial(TETRAGAMMA_SERIES, square))
    return x, -rest, first, -second


@inlined
def gap_and_trigamma(x: float) -> tuple[float, float]:
    """ψ(x) − ln x and ψ′(x)."""
    shifted, rest, first, _ = shifted_polygamma(x)
    return (rest + math.log(shifted / x) if shifted > x else rest), first


@scalar
def digamma(x: float) -> float:
    shifted, rest, _, _ = shifted_polygamma(x)
    return math.log(shifted) + rest


@scalar
def trigamma(x: float) -> float:
    return shifted_polygamma(x)[2]


@inlined
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inlined
def rescale(x: float, step: float) -> float:
    return x * (1 + step) if step > 0 else x / (1 - step)


@inlined
def guess_inverse_digamma(y: float) -> float:
    return 1 / softplus(-y)


@inlined
def guess_inverse_trigamma(y: float) -> float:
    return math.sqrt(1 + y) / y


@scalar
def inverse_trigamma(y: float) -> float:
    x = guess_inverse_trigamma(y)
    for _ in range(MAX_ITERATIONS):
        _shifted, _rest, first, second = shifted_polygamma(x)
        step = first * (y - first) / (y * second)
        x += step
        if abs(step) < LAST_STEP * x:
            break
    return x


@inlined
def lgamma(x: float) -> float:
    """ln Γ(x) for x > 0. Stirling's series is several times as fast as the C library."""
    if x < SERIES_START:
        return math.lgamma(x)
    inverse = 1 / x
    error = polynomial(STIRLING_SERIES, inverse * inverse) * inverse
    return (x - 0.5) * log(x) - x + (error + 0.5 * math.log(2 * math.pi))


@scalar
def log_poisson_pmf(count: float, rate: float) -> float:
    """Written around count = rate, where the usual three terms cancel to nothing at large rates."""
    if count < SERIES_START:
        return count * math.log(rate) - rate - math.lgamma(count + 1)
    deviance = count * math.log1p((count - rate) / rate) - (count - rate)
    stirling_error = polynomial(STIRLING_SERIES, 1 / (count * count)) / count
    return -deviance - stirling_error - 0.5 * math.log(2 * math.pi * count)
