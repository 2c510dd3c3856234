"""Digamma, trigamma and its inverse, and the Poisson log pmf."""

import math

from gputensor.kernels.random.special import series
from gputensor.kernels.random.special.elementary import exp, log, log1p
from gputensor.kernels.runtime.jit import inlined, scalar
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.kinds import Value

# With y = ψ′(x) and t = 1/√(1 + y), x y t is this polynomial in 2t − 1, to within 10⁻⁸. It is a
# least-squares fit at Chebyshev points, with the highest power first.
_INVERSE_HIGH = (
    -2.032501213e-05,
    0.0002163060249,
    7.589029366e-05,
    -0.0002852823528,
    -0.0006976155405,
    -5.207671261e-05,
    -0.0007204795378,
)
_INVERSE_LOW = (
    0.001770613827,
    0.00103324541,
    0.009891581808,
    0.002628388302,
    -0.02475830562,
    -0.002299099736,
    1.013217161,
)
_LIFT = 2.0**100


@inlined
def polynomial(c: tuple[float, ...], x: Value) -> Value:
    # Written in pairs, whose products do not wait for each other as Horner's do.
    square = x * x
    high = fma(c[0], square, fma(c[1], x, c[2]))
    return fma(high, square * square, fma(fma(c[3], x, c[4]), square, fma(c[5], x, c[6])))


@inlined
def shifted_polygamma(x: Value) -> tuple[Value, Value, Value, Value]:
    """(z, ψ(x) − ln z, ψ′(x), ψ″(x)) for some z ≥ x. The caller takes the log, if it needs one."""
    rest = first = second = 0.0
    small = x < series.START
    if not some(small):
        inverse = 1 / x
    else:
        # Of the ten terms 1/(x + i), the outermost two left always have the same sum of divisors.
        # One division gives the inverses of all five products, and that of z.
        low = where(small, x, 1.0)
        a, span = low * (low + 9), 2 * low + 9
        b, c, d, e = a + 8, a + 14, a + 18, a + 20
        ab, cd = a * b, c * d
        abcd = ab * cd
        x, product = where(small, x + 10, x), where(small, abcd * e, 1.0)
        over_all = 1 / (product * x)
        inverse, whole = over_all * product, where(small, over_all * x, 0.0)
        over_ab, over_cd = whole * e * cd, whole * e * ab
        for over in (over_ab * b, over_ab * a, over_cd * d, over_cd * c, whole * abcd):
            pair = span * over
            rest += pair
            first += fma(pair, pair, -2 * over)
            second = fma(pair, fma(pair, pair, -3 * over), second)
    square = inverse * inverse
    rest += 0.5 * inverse + square * polynomial(series.DIGAMMA, square)
    first += inverse + square * (0.5 + inverse * polynomial(series.TRIGAMMA, square))
    second = 2 * second + square * (1 + inverse + square * polynomial(series.TETRAGAMMA, square))
    return x, -rest, first, -second


@inlined
def gap_and_trigamma(x: Value) -> tuple[Value, Value]:
    """ψ(x) − ln x and ψ′(x)."""
    shifted, rest, first, _ = shifted_polygamma(x)
    if some(shifted > x):
        rest += where(shifted > x, log(shifted / x), 0.0)
    return rest, first


@scalar
def digamma(x: Value) -> Value:
    shifted, rest, _, _ = shifted_polygamma(x)
    return log(shifted) + rest


@scalar
def trigamma(x: Value) -> Value:
    return shifted_polygamma(x)[2]


@inlined
def softplus(x: Value) -> Value:
    return max(x, 0.0) + log1p(exp(-abs(x)))


@inlined
def guess_inverse_digamma(y: Value) -> Value:
    return 1 / softplus(-y)


@inlined
def guess_inverse_trigamma(y: Value) -> Value:
    """Right to eight digits."""
    root = math.sqrt(1 + y)
    over_both = 1 / (root * y)
    s = fma(2 * y, over_both, -1.0)
    cube = s * s * s
    ratio = fma(polynomial(_INVERSE_HIGH, s), cube * cube * s, polynomial(_INVERSE_LOW, s))
    return ratio * (1 + y) * over_both


@inlined
def inverse_trigamma_and_gap(y: Value) -> tuple[Value, Value]:
    """The x with ψ′(x) = y, and ψ(x) − ln x. From the guess, one Newton step is enough."""
    x = guess_inverse_trigamma(y)
    shifted, gap, first, second = shifted_polygamma(x)
    if some(shifted > x):
        gap += where(shifted > x, log(shifted / x), 0.0)
    growth = (y - first) / (second * x)
    return fma(x, growth, x), fma(fma(first, x, -1.0), growth, gap)


@scalar
def inverse_trigamma(y: Value) -> Value:
    return inverse_trigamma_and_gap(y)[0]


@inlined
def stirling(x: Value) -> Value:
    """ln Γ(x) from series.START on."""
    inverse = 1 / x
    error = polynomial(series.STIRLING, inverse * inverse) * inverse
    return (x - 0.5) * log(x) - x + (error + 0.5 * math.log(2 * math.pi))


@inlined
def lgamma(x: float) -> float:
    """ln Γ(x) for x > 0. Stirling's series is several times as fast as the C library."""
    return math.lgamma(x) if x < series.START else stirling(x)


@inlined
def lgamma_by_shift(x: Value) -> Value:
    """The same with no branch, to within 10⁻¹⁴ where it is near zero."""
    small, tiny = x < series.START, x < 1e-290
    # A subnormal x is lifted into the range of `log`.
    a, scaled = x * (x + 9), x * where(tiny, _LIFT, 1.0) * (x + 9)
    rising = where(small, scaled * (a + 8) * ((a + 14) * (a + 18)) * (a + 20), 1.0)
    shift = log(rising) - where(tiny, math.log(_LIFT), 0.0)
    return stirling(where(small, x + 10, x)) - shift


@scalar
def log_poisson_pmf(count: float, rate: float) -> float:
    """Written around count = rate, where the usual three terms cancel to nothing at large rates."""
    if count < series.START:
        return count * math.log(rate) - rate - math.lgamma(count + 1)
    deviance = count * math.log1p((count - rate) / rate) - (count - rate)
    stirling_error = polynomial(series.STIRLING, 1 / (count * count)) / count
    return -deviance - stirling_error - 0.5 * math.log(2 * math.pi * count)
