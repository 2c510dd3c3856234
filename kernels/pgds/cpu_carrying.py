"""What one step's factors carry to the next, for all components at once."""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy import ndarray

from gputensor.kernels.runtime.cpu_launcher import LANES, aligned, allocating
from gputensor.kernels.runtime.jit import routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.neighbours import load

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
            strips[uint64(k // LANES), source * uint64(LANES) + uint64(k % LANES)] = carry[
                k, source
            ]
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
