"""Weights in float32, and how far a running total of their products can be from the true one."""

import numpy as np
from numba import float32, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.scalar import LANES
from gputensor.kernels.runtime.cpu_launcher import aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import lane
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.hints import own_registers, plain_loops, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import load, load_first, store, totals_before

# Smaller shares become zero, since subnormal products are slow.
_LEAST_SHARE = 1e-18


@allocating
def new_rough(rows: int, rank: int) -> ndarray:
    """Room for rows of whole vectors."""
    length = -(-rank // LANES) * LANES
    return aligned(rows * length, np.float32(0)).reshape(rows, length)


@inlined
def _lanes_from(row: ndarray, start: int) -> Value:
    left = uint64(len(row)) - start
    return load(row, start) if left >= uint64(LANES) else load_first(row, start, left)


@routine
def roughen(weights: ndarray, rough: ndarray) -> None:
    """Write each row as shares of its total, which leaves the components' chances as they were."""
    own_registers()
    widest_vectors()
    plain_loops()
    rank = uint64(weights.shape[1])
    for row in range(uint64(len(weights))):
        totals = _lanes_from(weights[row], uint64(0))
        for k in range(uint64(LANES), rank, uint64(LANES)):
            totals += _lanes_from(weights[row], k)
        unit = 1 / lane(totals_before(totals, 0.0) + totals, LANES - 1)
        for k in range(uint64(0), rank, uint64(LANES)):
            shares = _lanes_from(weights[row], k) * unit
            store(rough[row], k, where(shares < _LEAST_SHARE, 0.0, shares))


@inlined
def error_bounds(rank: int) -> tuple[float, float]:
    """Of the distance from a token to a running total: as a share of the whole, and absolute.

    Each of the two has a rounding for every row of lanes, and fewer than 12 others. This is twice
    what those can come to.
    """
    return float32(4 * (rank // LANES + 13) * 2.0**-24), float32(4 * rank * _LEAST_SHARE)
