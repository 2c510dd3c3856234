"""What the launches of the forward and backward passes share: one step of one chain."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy import ndarray

from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.runtime.cpu_launcher import LANES, aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.neighbours import load


@inlined
def settle_factor(log_gamma: float, rate: float) -> tuple[float, float]:
    """The factor's log and the factor, from a gamma draw of unit rate."""
    scaled = log_gamma - log(rate)
    return scaled, 0.0 if scaled < LOG_NEGLIGIBLE else exp(scaled)


@inlined
def pass_exposure(exposure: ndarray, retention: float, step: int) -> None:
    exposure[step] = math.log1p(exposure[step] + retention * exposure[step + 1])


@inlined
def draw_fresh(tables: float, inflow: float, mean: float, stream: Stream) -> float:
    """Those of the tables that come from the inflow, which is a part of the prior mean."""
    return binomial(tables, inflow / mean, stream)[0] if inflow > 0 and tables > 0 else 0.0


_ZEROS = np.zeros(LANES)


class Carrier(NamedTuple):
    strips: ndarray  # [strip of LANES components, source × lane]
    alive: ndarray  # [source]
    carried: ndarray  # [component], in whole strips


@allocating
def new_carrier(carry: ndarray) -> Carrier:
    """carry: [component, source]."""
    rank, count = len(carry), -(-len(carry) // LANES)
    strips = aligned(count * rank * LANES, 0.0).reshape(count, rank * LANES)
    for k in range(rank):
        for source in range(uint64(rank)):
            position = source * uint64(LANES) + uint64(k % LANES)
            strips[uint64(k // LANES), position] = carry[k, source]
    return Carrier(strips, np.empty(rank, np.uint64), np.empty(count * LANES))


@routine
def carry_over(factors: ndarray, carrier: Carrier) -> None:
    """Set `carried`. Dead factors, which are exactly zero, are skipped."""
    own_registers()
    widest_vectors()
    strips, alive, carried = carrier
    count = uint64(0)
    for source in range(uint64(len(factors))):
        alive[count] = source
        count += uint64(factors[source] != 0)
    for strip in range(uint64(len(strips))):
        row, totals = strips[strip], load(_ZEROS, 0)
        for index in range(count):
            totals = fma(load(row, alive[index] * uint64(LANES)), factors[alive[index]], totals)
        store(carried, strip * uint64(LANES), totals)
