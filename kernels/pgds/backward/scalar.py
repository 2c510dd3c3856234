"""One step of one chain's backward pass."""

import math

from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.crt.scalar import crt
from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.runtime.jit import inlined


@inlined
def pass_exposure(exposure: ndarray, retention: float, step: int) -> None:
    exposure[step] = math.log1p(exposure[step] + retention * exposure[step + 1])


@inlined
def draw_tables(
    count: float,
    dynamics: Dynamics,
    chain: int,
    k: int,
    earlier: ndarray,
    stream: Stream,
    lanes: int,
) -> tuple[float, float]:
    """Those from the factors `earlier`, of one step before, and those from the inflow."""
    inflow = dynamics.inflow[chain, k]
    if count == 0 or (count == 1 and inflow == 0):
        return count, 0.0
    mean = dot(dynamics.carry[chain, k], earlier) + inflow
    tables, stream = crt(count, dynamics.concentration * mean, stream, lanes)
    fresh = binomial(tables, inflow / mean, stream)[0] if inflow > 0 else 0.0
    return tables - fresh, fresh
