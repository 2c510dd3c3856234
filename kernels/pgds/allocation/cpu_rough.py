"""Weights in float32, and how far a running total of their products can be from the true one."""

from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.scalar import LANES
from gputensor.kernels.runtime.cpu_launcher import aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import (
    load,
    load_eight,
    load_first,
    total_across,
    transposed,
)

# Smaller shares become zero, since subnormal products are slow.
_LEAST_SHARE = 1e-18
ROW, EIGHT = uint64(LANES), uint64(8)


class Rough(NamedTuple):
    """Flat, with rows of `row_length`, and room after the last for reads that pass its end."""

    by_component: ndarray
    by_lane: ndarray  # the components of each lane lie together


@inlined
def row_length(rank: int) -> int:
    return (uint64(rank) + ROW - uint64(1)) // ROW * ROW


@allocating
def new_rough(rows: int, rank: int) -> Rough:
    size, zero = rows * int64(row_length(rank)) + 8 * LANES, np.float32(0)
    return Rough(aligned(size, zero), aligned(size, zero))


@inlined
def columns_at(numbers: ndarray, start: int) -> tuple[Value, ...]:
    """Of a square of eight by eight numbers, whose rows are LANES apart."""
    part = numbers[start:]
    return transposed(
        (
            load_eight(part, 0),
            load_eight(part, LANES),
            load_eight(part, 2 * LANES),
            load_eight(part, 3 * LANES),
            load_eight(part, 4 * LANES),
            load_eight(part, 5 * LANES),
            load_eight(part, 6 * LANES),
            load_eight(part, 7 * LANES),
        )
    )


@inlined
def _lanes_from(row: ndarray, start: int) -> Value:
    left = uint64(len(row)) - start
    return load(row, start) if left >= ROW else load_first(row, start, left)


@inlined
def _gather_lanes(rough: Rough, start: int, depth: int) -> None:
    """The deepest square goes first, so that what it writes past a lane's end is overwritten."""
    level = (depth + EIGHT - uint64(1)) // EIGHT * EIGHT
    while level:
        level -= EIGHT
        for first in range(uint64(0), ROW, EIGHT):
            columns = columns_at(rough.by_component, start + level * ROW + first)
            for lane in range(EIGHT):
                store(rough.by_lane, start + (first + lane) * depth + level, columns[lane])


@routine
def roughen(weights: ndarray, rough: Rough) -> None:
    """Write each row as shares of its total, which leaves the components' chances as they were."""
    own_registers()
    widest_vectors()
    rank, length = uint64(weights.shape[1]), row_length(weights.shape[1])
    for row in range(uint64(len(weights))):
        totals = _lanes_from(weights[row], uint64(0))
        for k in range(ROW, rank, ROW):
            totals += _lanes_from(weights[row], k)
        unit = 1 / total_across(totals)
        for k in range(uint64(0), rank, ROW):
            shares = _lanes_from(weights[row], k) * unit
            store(rough.by_component, row * length + k, where(shares < _LEAST_SHARE, 0.0, shares))
    for row in range(uint64(len(weights))):
        _gather_lanes(rough, row * length, length // ROW)


@inlined
def error_bounds(rank: int) -> tuple[float, float]:
    """Of the distance from a token to a running total: as a share of the whole, and absolute.

    It has three roundings for each component of a lane, and fewer than 44 others. This is twice
    what those can come to.
    """
    return float32(2 * (3 * (rank // LANES + 1) + 44) * 2.0**-24), float32(4 * rank * _LEAST_SHARE)
