"""One beta draw below a bound."""

import math

from gputensor.kernels.inar.truncated_beta.definition import BISECTIONS, LOG_REACH
from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.jit import inlined, scalar

# a, b, the mode of ln x, and its bound.
_Beta = tuple[float, float, float, float]


@scalar
def _drop(offset: float, distribution: _Beta) -> float:
    a, b, mode, top = distribution
    if mode + offset > top:
        return math.inf
    rest = (b - 1) * math.log(math.expm1(mode) / math.expm1(mode + offset)) if b > 1 else 0.0
    return rest - a * offset


@inlined
def _reach(side: float, distribution: _Beta) -> tuple[float, float, float]:
    """The flat piece's length on one side, the drop at its end, and the mass of the tail."""
    near, far = LOG_REACH
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        beyond = _drop(side * math.exp(middle), distribution) >= 1
        near, far = (near, middle) if beyond else (middle, far)
    reach = math.exp(far)
    depth = _drop(side * reach, distribution)
    return reach, depth, reach * math.exp(-depth) / depth


@scalar
def truncated_beta(a: float, b: float, bound: float, stream: Stream) -> tuple[float, Stream]:
    """A plain draw comes first, since the bound seldom matters."""
    own, stream = log_gamma(a, stream)
    rest, stream = log_gamma(b, stream)
    plain = 1 / (1 + math.exp(rest - own))
    if not plain > bound:
        return plain, stream
    top = math.log(bound)
    distribution = a, b, min(-math.log1p((b - 1) / a), top), top
    left, right = _reach(-1.0, distribution), _reach(1.0, distribution)
    while True:
        pick, stream = uniform(stream)
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        pick = pick * (left[0] + left[2] + right[0] + right[2]) - (left[0] + left[2])
        side, (reach, depth, _) = (-1.0, left) if pick < 0 else (1.0, right)
        flat = abs(pick) <= reach
        offset = side * reach * (u if flat else 1 - math.log(u) / depth)
        if math.log(v) <= (0.0 if flat else depth - math.log(u)) - _drop(offset, distribution):
            return math.exp(distribution[2] + offset), stream
