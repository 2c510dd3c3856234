"""One step of one chain's backward pass."""

import math

from numpy import ndarray

from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.allocation import dot
from gputensor.kernels.scalar.crt import crt
from gputensor.kernels.scalar.philox import Stream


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
