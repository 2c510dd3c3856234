"""Exact random draws from a Philox stream. Each returns its value and the stream after it."""

import math

from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.random.special.elementary import exp, exp_or_infinity, log1p
from gputensor.kernels.random.special.scalar import log_poisson_pmf
from gputensor.kernels.runtime.jit import inlined, scalar
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value

# Below this mean, walking up the cdf is quicker than rejection.
_WALK_BELOW = 10.0


@inlined
def floor(x: float) -> float:
    # math.floor gives an integer on the CPU and a float under CUDA.
    return x // 1.0


@scalar
def normal(stream: Stream) -> tuple[float, Stream]:
    """Marsaglia's polar method."""
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        u, v = 2 * u - 1, 2 * v - 1
        radius = u * u + v * v
        if radius < 1:
            return u * math.sqrt(-2 * math.log(radius) / radius), stream


@inlined
def _walk_cdf(u: Value, mass: Value, start: Value, slope: Value) -> Value:
    """Invert a distribution with P(0) = mass and P(k + 1)/P(k) = (start + slope·k)/(k + 1)."""
    # The mass test ends the walk if rounding leaves u above the whole cdf.
    going, k = (u > mass) & (mass > 1e-20), 0.0
    count = where(going, 0.0, 0.0)
    while some(going):
        u -= mass
        mass *= (start + slope * k) / (k + 1)
        k += 1
        count = where(going, k, count)
        going &= (u > mass) & (mass > 1e-20)
    return count


@scalar
def poisson(rate: float, stream: Stream) -> tuple[float, Stream]:
    """Inversion at small rates; Hörmann's (1993) transformed rejection at large ones."""
    if not rate >= 0:
        return math.nan, stream
    if rate < _WALK_BELOW:
        u, stream = uniform(stream)
        if u < 1 - rate:  # and so below exp(−rate)
            return 0.0, stream
        return _walk_cdf(u, math.exp(-rate), rate, 0.0), stream
    rate = min(rate, MAX_COUNT)
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = -0.059 + 0.02483 * b
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        u -= 0.5
        edge = 0.5 - abs(u)
        count = floor(rate + ((2 * a / edge + b) * u + 0.43))
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count, stream
        if count < 0 or (edge < 0.013 and v > edge):
            continue
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if math.log(v * hat) <= log_poisson_pmf(count, rate):
            return count, stream


@scalar
def _binomial_to_half(trials: float, chance: float, stream: Stream) -> tuple[float, Stream]:
    """Inversion at small means; Hörmann's (1993) transformed rejection at large ones."""
    mean, odds = trials * chance, chance / (1 - chance)
    if mean < _WALK_BELOW:
        u, stream = uniform(stream)
        none = math.exp(trials * math.log1p(-chance))
        return min(_walk_cdf(u, none, trials * odds, -odds), trials), stream
    spread = math.sqrt(mean * (1 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    mode = floor((trials + 1) * chance)
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        u -= 0.5
        edge = 0.5 - abs(u)
        count = floor(mean + ((2 * a / edge + b) * u + 0.5))
        if count < 0 or count > trials:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return count, stream
        hat = (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        # The binomial pmf is proportional to a product of two Poisson ones.
        hits = log_poisson_pmf(count, mean) - log_poisson_pmf(mode, mean)
        rest = trials - mean
        misses = log_poisson_pmf(trials - count, rest) - log_poisson_pmf(trials - mode, rest)
        if math.log(v * hat) <= hits + misses:
            return count, stream


@scalar
def binomial(trials: float, chance: float, stream: Stream) -> tuple[float, Stream]:
    if not (trials >= 0 and 0 <= chance <= 1):
        return math.nan, stream
    rarer, stream = _binomial_to_half(trials, min(chance, 1 - chance), stream)
    return (rarer if chance <= 0.5 else trials - rarer), stream


@scalar
def bessel(root: float, stream: Stream) -> tuple[float, Stream]:
    if not 0 < root <= MAX_COUNT:
        return (1.0 if root == 0 else math.nan), stream
    peak = log_poisson_pmf(max(floor(root), 1.0), root)
    while True:
        count, stream = poisson(root, stream)
        u, stream = uniform(stream)
        if math.log(u) <= log_poisson_pmf(count + 1, root) - peak:
            return count + 1, stream


@inlined
def is_short_walk(shape: Value, mean: Value) -> Value:
    """Of a negative binomial. The second test bounds the tail."""
    return (mean < _WALK_BELOW) & (mean < _WALK_BELOW * shape)


@inlined
def walk_negative_binomial(u: Value, shape: Value, mean: Value) -> Value:
    odds = mean / (shape + mean)
    return _walk_cdf(u, exp(-shape * log1p(mean / shape)), shape * odds, odds)


@scalar
def negative_binomial(shape: float, log_mean: float, stream: Stream) -> tuple[float, Stream]:
    mean = exp_or_infinity(log_mean)
    if is_short_walk(shape, mean):
        u, stream = uniform(stream)
        return walk_negative_binomial(u, shape, mean), stream
    log_rate, stream = log_gamma(shape, stream)
    return poisson(math.exp(log_rate - math.log(shape) + log_mean), stream)


@scalar
def student_t(dof: float, stream: Stream) -> tuple[float, Stream]:
    z, stream = normal(stream)
    log_precision, stream = log_gamma(dof / 2, stream)
    return z * math.sqrt(dof / 2) * math.exp(-log_precision / 2), stream
