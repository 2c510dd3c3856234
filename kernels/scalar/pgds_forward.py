"""One step of one chain's forward pass."""

from numba import uint64
from numpy import ndarray

from gputensor.kernels.constants import LOG_NEGLIGIBLE
from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.elementary import exp
from gputensor.kernels.scalar.gamma import Scratch, log_gamma_run


@inlined
def draw_factors(
    values: ndarray,
    rate: float,
    scratch: Scratch,
    key: tuple[int, int, int],
    chain: int,
    first: int,
) -> None:
    """Replace each shape in `values` by a gamma draw. first: the stream of the first."""
    log_gamma_run(values, scratch, key, chain, first)
    for k in range(uint64(len(values))):
        values[k] = 0.0 if values[k] < LOG_NEGLIGIBLE else exp(values[k]) / rate
