"""One step of one chain's forward pass."""

from numba import uint64
from numpy import ndarray

from gputensor.kernels.constants import LOG_NEGLIGIBLE
from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.elementary import exp, log
from gputensor.kernels.scalar.gamma import Scratch, log_gamma_run


@inlined
def draw_factors(
    logs: ndarray,
    factors: ndarray,
    rate: float,
    scratch: Scratch,
    key: tuple[int, int, int],
    chain: int,
    first_element: int,
) -> None:
    """`logs` holds the shapes at first, and at the end the logs of the gamma draws."""
    log_gamma_run(logs, scratch, key, chain, first_element)
    for k in range(uint64(len(logs))):
        logs[k] -= log(rate)
        factors[k] = 0.0 if logs[k] < LOG_NEGLIGIBLE else exp(logs[k])
