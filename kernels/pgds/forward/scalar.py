"""One factor of one chain's forward pass."""

from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.jit import inlined


@inlined
def factor_shape(
    counts: ndarray,
    first_mean: ndarray,
    transition: ndarray,
    concentration: float,
    factors: ndarray,
    chain: int,
    step: int,
    k: int,
) -> float:
    mean = dot(transition[chain, k], factors[chain, step - 1]) if step else first_mean[chain, k]
    return counts[chain, step, k] + concentration * mean


@inlined
def settle_factor(log_gamma: float, rate: float) -> tuple[float, float]:
    """The factor's log and the factor, from a gamma draw of unit rate."""
    scaled = log_gamma - log(rate)
    return scaled, 0.0 if scaled < LOG_NEGLIGIBLE else exp(scaled)
