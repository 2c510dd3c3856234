"""One step of one chain's backward pass."""

import math

from numpy import ndarray

from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.runtime.jit import inlined


@inlined
def pass_exposure(exposure: ndarray, retention: float, step: int) -> None:
    exposure[step] = math.log1p(exposure[step] + retention * exposure[step + 1])


@inlined
def draw_fresh(tables: float, inflow: float, mean: float, stream: Stream) -> float:
    """Those of the tables that come from the inflow, which is a part of the prior mean."""
    return binomial(tables, inflow / mean, stream)[0] if inflow > 0 and tables > 0 else 0.0
