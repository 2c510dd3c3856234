"""One step of one chain's backward pass."""

import math

from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.random.crt.scalar import crt
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.runtime.jit import inlined


@inlined
def pass_exposure(exposure: ndarray, step: int) -> None:
    exposure[step] = math.log1p(exposure[step] + exposure[step + 1])


@inlined
def draw_tables(
    count: float, row: ndarray, earlier: ndarray, concentration: float, stream: Stream
) -> float:
    """row: the component's row of the transition matrix. earlier: the factors one step before."""
    if count <= 1:
        return count
    return crt(count, concentration * dot(row, earlier), stream)[0]
