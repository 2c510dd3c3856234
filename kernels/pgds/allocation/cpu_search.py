"""Find the components of a batch of tokens in float32, by the rule of `scalar.py`.

A packet is the tokens of one cell that share a random block. First eight packets at a time find
their tokens' lanes, and then eight tokens at a time find their components. So a vector is full
however few tokens a cell has. Indices are unsigned to spare the test for a negative one.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.cpu_rough import (
    EIGHT,
    ROW,
    Rough,
    columns_at,
    error_bounds,
    row_length,
)
from gputensor.kernels.pgds.allocation.scalar import LANES
from gputensor.kernels.random.coarse import IN_BLOCK, LEVELS, midpoints
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import load, load_eight, transposed

_RAMP, _ZEROS = np.arange(8, dtype=np.int32), np.zeros(LANES, np.float32)


class Packets(NamedTuple):
    """The fullest come first."""

    reach: ndarray  # [position in a block]: the number of packets that have a token there
    features: ndarray  # [packet]
    steps: ndarray
    words: ndarray  # [4, packet]: its random block
    lane_totals: ndarray  # [packet × lane]


class Tokens(NamedTuple):
    """Each is [token]."""

    origins: ndarray  # its packet × IN_BLOCK + its position there
    targets: ndarray  # from the start of its lane
    distances: ndarray  # from the nearest edge so far
    errors: ndarray  # how far the target may be off
    in_loadings: ndarray  # the start of its lane in `Rough.by_lane`, like the one below
    in_factors: ndarray
    by_feature: ndarray  # its position in that flat tally, like the one below
    by_step: ndarray


@routine
def total_lanes(packets: Packets, loadings: Rough, factors: Rough, rank: int) -> None:
    """Two packets at a time, so that the additions do not wait for each other."""
    own_registers()
    widest_vectors()
    first, second, length = loadings.by_component, factors.by_component, row_length(rank)
    for packet in range(uint64(0), packets.reach[0], uint64(2)):
        after = packet + uint64(1)
        a, b = uint32(packets.features[packet]) * length, uint32(packets.steps[packet]) * length
        c, d = uint32(packets.features[after]) * length, uint32(packets.steps[after]) * length
        one = other = load(_ZEROS, 0)
        for k in range(uint64(0), length, ROW):
            one = fma(load(first, a + k), load(second, b + k), one)
            other = fma(load(first, c + k), load(second, d + k), other)
        store(packets.lane_totals, packet * ROW, one)
        store(packets.lane_totals, after * ROW, other)


@inlined
def _running(start: Value, terms: tuple[Value, ...]) -> tuple[tuple[Value, ...], Value]:
    """The total before each of eight terms, and that after all."""
    a = start + terms[0]
    b = a + terms[1]
    c = b + terms[2]
    d = c + terms[3]
    e = d + terms[4]
    f = e + terms[5]
    g = f + terms[6]
    return (start, a, b, c, d, e, f, g), g + terms[7]


@inlined
def _bisect(
    low: tuple[Value, ...], high: tuple[Value, ...], target: Value, zero: Value
) -> tuple[Value, Value]:
    """The last of 16 totals that the target reaches: its position, and the total."""
    by_8 = target >= high[0]
    by_4 = target >= where(by_8, high[4], low[4])
    a = where(by_8, where(by_4, high[4], high[0]), where(by_4, low[4], low[0]))
    b = where(by_8, where(by_4, high[5], high[1]), where(by_4, low[5], low[1]))
    c = where(by_8, where(by_4, high[6], high[2]), where(by_4, low[6], low[2]))
    d = where(by_8, where(by_4, high[7], high[3]), where(by_4, low[7], low[3]))
    by_2 = target >= c
    a, b = where(by_2, c, a), where(by_2, d, b)
    by_1 = target >= b
    position = where(by_8, zero + 8, 0) | where(by_4, zero + 4, 0)
    return position | where(by_2, zero + 2, 0) | where(by_1, zero + 1, 0), where(by_1, b, a)


@routine
def find_lanes(packets: Packets, tokens: Tokens, rank: int) -> int:
    """Returns the number of tokens. A target lies in the middle of what its leading bits allow."""
    own_registers()
    (share, least), length = error_bounds(int64(rank)), row_length(rank)
    ramp, count = load_eight(_RAMP, 0), uint64(0)
    for first in range(uint64(0), packets.reach[0], EIGHT):
        low, half = _running(load_eight(_ZEROS, 0), columns_at(packets.lane_totals, first * ROW))
        high, total = _running(half, columns_at(packets.lane_totals, first * ROW + EIGHT))
        unit, error = total * (1 / LEVELS), total * (share + float32(0.5 / LEVELS)) + least
        features, steps = load_eight(packets.features, first), load_eight(packets.steps, first)
        in_loadings, in_factors = features * length, steps * length
        by_feature, by_step = features * rank, steps * rank
        for position in range(uint64(IN_BLOCK)):
            if packets.reach[position] <= first:
                break
            target = midpoints(packets.words, first, position) * unit
            lane, before = _bisect(low, high, target, 0 * ramp)
            start = lane * (length // ROW)
            store(tokens.origins, count, (ramp + first) * IN_BLOCK + position)
            store(tokens.targets, count, target - before)
            store(tokens.distances, count, target - before)
            store(tokens.errors, count, error)
            store(tokens.in_loadings, count, in_loadings + start)
            store(tokens.in_factors, count, in_factors + start)
            store(tokens.by_feature, count, by_feature + lane)
            store(tokens.by_step, count, by_step + lane)
            count += min(packets.reach[position] - first, EIGHT)
    return count


@inlined
def _weights(tokens: Tokens, token: int, first: ndarray, second: ndarray) -> Value:
    one, other = uint32(tokens.in_loadings[token]), uint32(tokens.in_factors[token])
    return load_eight(first, one) * load_eight(second, other)


@inlined
def _columns(tokens: Tokens, at: int, first: ndarray, second: ndarray) -> tuple[Value, ...]:
    """Eight weights from the lanes of each of eight tokens."""
    return transposed(
        (
            _weights(tokens, at, first, second),
            _weights(tokens, at + uint64(1), first, second),
            _weights(tokens, at + uint64(2), first, second),
            _weights(tokens, at + uint64(3), first, second),
            _weights(tokens, at + uint64(4), first, second),
            _weights(tokens, at + uint64(5), first, second),
            _weights(tokens, at + uint64(6), first, second),
            _weights(tokens, at + uint64(7), first, second),
        )
    )


@routine
def pass_components(tokens: Tokens, count: int, first: ndarray, second: ndarray) -> None:
    """Move each token past those of its lane's next eight components that its target reaches.

    One that passes its lane's end is near an edge, so the weights that follow there do no harm.
    """
    own_registers()
    zero = 0 * load_eight(_RAMP, 0)
    for at in range(uint64(0), count, EIGHT):
        left, distance = load_eight(tokens.targets, at), load_eight(tokens.distances, at)
        passed, columns = zero, _columns(tokens, at, first, second)
        for column in range(8):
            left -= columns[column]
            passed = where(left >= 0, passed + 1, passed)
            distance = min(distance, abs(left))
        store(tokens.targets, at, left)
        store(tokens.distances, at, distance)
        store(tokens.by_feature, at, load_eight(tokens.by_feature, at) + passed * LANES)
        store(tokens.by_step, at, load_eight(tokens.by_step, at) + passed * LANES)


@inlined
def list_undecided(tokens: Tokens, count: int, undecided: ndarray) -> int:
    """The tokens that are too near an edge to be sure of. Returns their number."""
    listed = uint64(0)
    for at in range(uint64(0), count, ROW):
        if some(~(load(tokens.distances, at) > load(tokens.errors, at))):
            for token in range(at, min(at + ROW, count)):
                undecided[listed] = token
                listed += uint64(not tokens.distances[token] > tokens.errors[token])
    return listed
