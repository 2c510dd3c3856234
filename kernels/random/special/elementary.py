"""ln, exp, cos and sin in plain arithmetic, which unlike the C library's can be vectorised."""

import math

import numpy as np
from numba import uint64

from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.arithmetic import fma, from_bits, to_bits, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.single import is_single, single_exp, single_log, widened

# ln 2 in two parts: the first has so few bits that its multiples are exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.uint64))
_ONE_BITS = 0x3FF << 52
# A small whole number added to this lands in the last bits of the mantissa.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.uint64))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@inlined
def as_float(whole: Value) -> Value:
    """Of an unsigned number below 2⁵¹. AVX2 has no instruction that converts 64 bits."""
    return from_bits(uint64(_ROUNDER_BITS) + whole) - _ROUNDER


@inlined
def log(value: Value) -> Value:
    """For a positive normal number only. With x = 2ᵉ m, ln m = 2 atanh((m − 1)/(m + 1))."""
    if is_single(value):
        return single_log(value)
    x = widened(value)
    biased = (to_bits(x) + uint64(_ONE_BITS - _ROOT_HALF_BITS)) >> uint64(52)
    exponent = from_bits(uint64(_ROUNDER_BITS) + biased) - (_ROUNDER + 1023)
    mantissa = from_bits(to_bits(x) + uint64(_ONE_BITS) - (biased << uint64(52)))
    s = (mantissa - 1) / (mantissa + 1)
    z, c = s * s, _ATANH_SERIES
    w = z * z
    odd = fma(fma(fma(fma(c[0], w, c[2]), w, c[4]), w, c[6]), w, c[8])
    even = fma(fma(fma(fma(c[1], w, c[3]), w, c[5]), w, c[7]), w, c[9])
    small = fma(s * z, fma(odd, z, even), exponent * _LN2_LOW)
    return fma(exponent, _LN2_HIGH, fma(2.0, s, small))


@inlined
def log1p(x: Value) -> Value:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def _split_exp(x: Value) -> tuple[Value, Value]:
    """With x = e ln 2 + r: exp(r) − 1, and 2ᵉ."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    exponent = rounded - _ROUNDER
    r, c = fma(exponent, -_LN2_LOW, fma(exponent, -_LN2_HIGH, x)), _EXP_SERIES
    w = r * r
    odd = fma(fma(fma(fma(fma(c[0], w, c[2]), w, c[4]), w, c[6]), w, c[8]), w, c[10])
    even = fma(fma(fma(fma(fma(c[1], w, c[3]), w, c[5]), w, c[7]), w, c[9]), w, c[11])
    power = from_bits((to_bits(rounded) << uint64(52)) + uint64(_ONE_BITS))
    return fma(w, fma(odd, r, even), r), power


@inlined
def exp(value: Value) -> Value:
    """For x up to 709. Below −708, where the result would be subnormal, it is zero."""
    if is_single(value):
        return single_exp(value)
    x = widened(value)
    rest, power = _split_exp(x)
    return where(x < -708, 0.0, (1 + rest) * power)


@inlined
def expm1(x: Value) -> Value:
    """For x up to 709."""
    rest, power = _split_exp(max(x, -700.0))
    return fma(rest, power, power - 1)


@inlined
def _horner(series: tuple[float, ...], x: Value) -> Value:
    total = fma(series[0], x, series[1])
    for position in range(2, len(series)):
        total = fma(total, x, series[position])
    return total


@inlined
def sin(angle: Value) -> Value:
    """For an angle from −π/2 to π/2."""
    return angle * _horner(_SIN_SERIES, angle * angle)


@inlined
def cos_and_sin(angle: Value) -> tuple[Value, Value]:
    """For an angle from −π to π, by way of its half."""
    half = angle / 2
    cosine, sine = _horner(_COS_SERIES, half * half), sin(half)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


@inlined
def exp_or_infinity(x: Value) -> Value:
    return where(x > 709, math.inf, exp(x))
