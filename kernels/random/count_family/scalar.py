"""Poisson and negative binomial counts as one family, for one mean at a time."""

import math

from gputensor.kernels.random.special.scalar import lgamma
from gputensor.kernels.runtime.jit import inlined, scalar
from gputensor.kernels.runtime.lanes.hints import one_copy

# The gamma prior's shape and rate, and the size.
Prior = tuple[float, float, float]


@inlined
def beta_prior(prior: Prior) -> tuple[float, float]:
    shape, rate, size = prior
    return shape + shape * shape / (rate * size), 1 + shape + rate * size


@scalar
def log_constant(rows: float, total: float, prior: Prior) -> float:
    """The posterior's normalising constant. The evidence is this less its value with no rows."""
    one_copy()
    shape, rate, size = prior
    if size == math.inf:
        return lgamma(shape + total) - (shape + total) * math.log(rate + rows)
    a, b = beta_prior(prior)
    a, b = a + total, b + rows * size
    return lgamma(a) + lgamma(b) - lgamma(a + b)
