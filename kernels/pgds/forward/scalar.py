"""One factor of one chain's forward pass."""

from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.jit import inlined


@inlined
def factor_shape(
    counts: ndarray,
    first_mean: ndarray,
    dynamics: Dynamics,
    factors: ndarray,
    chain: int,
    step: int,
    k: int,
) -> float:
    mean = first_mean[chain, k]
    if step:
        mean = dot(dynamics.carry[chain, k], factors[chain, step - 1]) + dynamics.inflow[chain, k]
    return counts[chain, step, k] + dynamics.concentration * mean


@inlined
def settle_factor(log_gamma: float, rate: float) -> tuple[float, float]:
    """The factor's log and the factor, from a gamma draw of unit rate."""
    scaled = log_gamma - log(rate)
    return scaled, 0.0 if scaled < LOG_NEGLIGIBLE else exp(scaled)
