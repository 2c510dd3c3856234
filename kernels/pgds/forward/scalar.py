"""One factor of one chain's forward pass."""

from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.jit import inlined


@inlined
def settle_factor(log_gamma: float, rate: float) -> tuple[float, float]:
    """The factor's log and the factor, from a gamma draw of unit rate."""
    scaled = log_gamma - log(rate)
    return scaled, 0.0 if scaled < LOG_NEGLIGIBLE else exp(scaled)
