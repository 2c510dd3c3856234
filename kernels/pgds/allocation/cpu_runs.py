"""Allocate a run of one chain's cells by the rule of `scalar.py`.

A cell's slot in `sums` has rows of LANES numbers: a head, the total before each lane, zeros, the
lanes' running totals, and infinities up to a power of two. Each stage runs over several cells
before the next begins: a processor overlaps their work only if no branch that it cannot guess lies
between them. Indices are unsigned to spare the test for a negative one.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.scalar import JUST_UNDER, LANES, last_in_lane, most_tokens
from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.philox import Stream, open_stream, uniform_pair
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import (
    CACHE_LINE,
    count_true,
    load,
    load_first,
    prefetch,
    store,
)
from gputensor.kernels.runtime.lanes.arithmetic import fma, from_bits, pick, to_bits
from gputensor.kernels.runtime.lanes.hints import own_registers, plain_loops, widest_vectors

# The running totals of this many cells fit in the first-level cache at rank 100.
_CELLS_AT_ONCE = 12
# The last three steps of a bisection are written out.
_LEAST_ROWS = 8
# Draws are made for a multiple of this many blocks, so that none is left to a scalar loop.
_DRAWS_AT_ONCE = 8
# Places in a slot. The head has the cell's total weight, and where its rows of the tallies begin.
_TOTAL, _FEATURE_ROW, _STEP_ROW = map(np.uint64, range(3))
_BEFORE, _ZEROS, _RUNNING = np.uint64(LANES), np.uint64(2 * LANES), np.uint64(3 * LANES)
_HALF = np.uint64(32)
_HALVES = np.dtype([("place", np.uint32), ("slot", np.uint32)][:: 1 if np.little_endian else -1])


class Scratch(NamedTuple):
    """Whole numbers are held as the bits of floats, so that lanes can store them."""

    sums: ndarray  # [cell × slot size]
    ramp: ndarray  # 0 to LANES − 1
    tokens: ndarray  # [token]: the start of its cell's slot × 2³², plus the place of its uniform
    halves: ndarray  # the same, as those two fields. The place becomes that of its search
    blocks: ndarray  # [pair of tokens]: its cell × 2³², plus its number in the cell
    uniforms: ndarray  # [2 × pair of tokens]
    targets: ndarray  # [token]


@allocating
def in_whole_vectors(rows: ndarray) -> ndarray:
    """A copy whose rows are filled up with zeros."""
    (count, rank), length = rows.shape, -(-rows.shape[1] // LANES) * LANES
    copy = aligned(count * length, 0.0).reshape(count, length)
    for row in range(uint64(count)):
        for k in range(uint64(rank)):
            copy[row, k] = rows[row, k]
    return copy


@allocating
def new_scratch(rank: int) -> Scratch:
    rows = _LEAST_ROWS
    while rows * LANES < rank + LANES:
        rows *= 2
    size, tokens = (rows + 2) * LANES, _CELLS_AT_ONCE * most_tokens(rank) + LANES
    sums, ramp = aligned(_CELLS_AT_ONCE * size, math.inf), np.empty(LANES)
    for lane in range(LANES):
        ramp[lane] = from_bits(uint64(lane))
        for cell in range(_CELLS_AT_ONCE):
            sums[cell * size + int64(_ZEROS) + lane] = 0.0
    listed, blocks = np.empty(tokens), np.zeros(tokens)
    return Scratch(
        sums, ramp, listed, listed.view(_HALVES), blocks, np.empty(2 * tokens), np.empty(tokens)
    )


@inlined
def _run_lanes(first: ndarray, second: ndarray, sums: ndarray, slot: int) -> None:
    plain_loops()
    rank, lanes = uint64(len(first)), uint64(LANES)
    whole, running = (rank - uint64(1)) // lanes * lanes, load(sums, slot + _ZEROS)
    for k in range(uint64(0), whole, lanes):
        running = fma(load(first, k), load(second, k), running)
        store(sums, slot + _RUNNING + k, running)
    running = fma(load_first(first, whole, rank - whole), load(second, whole), running)
    store(sums, slot + _RUNNING + whole, running)


@inlined
def _fetch_ahead(row: ndarray) -> None:
    """Features mostly follow each other, so the row after the next will soon be needed."""
    plain_loops()
    for place in range(2 * len(row), 3 * len(row), CACHE_LINE):
        prefetch(row, (place,))


@inlined
def _join_lanes(sums: ndarray, slot: int, lane_totals: int) -> None:
    total = 0.0
    for lane in range(uint64(LANES)):
        sums[slot + _BEFORE + lane] = total
        total += sums[slot + lane_totals + lane]
    sums[slot + _TOTAL] = total


@routine
def _split_by_binomials(
    count: float, sums: ndarray, one: ndarray, other: ndarray, stream: Stream
) -> None:
    """Take off the last lane's share, and the last component's within it, until none is left."""
    own_registers()
    below = sums[_ZEROS:]
    for lane in range(LANES - 1, -1, -1):
        k = last_in_lane(lane, len(one))
        weight, before = below[k + LANES], sums[int64(_BEFORE) + lane]
        if count == 0 or not weight > 0:
            continue
        in_lane, stream = binomial(count, weight / (before + weight), stream)
        count -= in_lane
        while in_lane > 0:
            earlier, stream = binomial(in_lane, below[k] / below[k + LANES], stream)
            one[k] += in_lane - earlier
            other[k] += in_lane - earlier
            in_lane, k = earlier, k - LANES
    # Something is left only if all the weights have underflowed.
    one[0] += count
    other[0] += count


@inlined
def _list_tokens(counts: ndarray, most: int, scratch: Scratch, size: int) -> tuple[int, int]:
    """Of the cells that have at most so many. Returns the numbers of tokens and of pairs.

    A cell writes whole vectors, and the next overwrites what it does not need.
    """
    tokens = pairs = uint64(0)
    ramp, one = to_bits(load(scratch.ramp, 0)), uint64(1)
    for cell in range(uint64(len(counts))):
        count = uint64(int64(counts[cell] if 0 < counts[cell] <= most else 0.0))  # NaN gives none
        first_token, first_block, listed = cell * size << _HALF | pairs << one, cell << _HALF, 0
        while True:
            done = uint64(listed)
            store(scratch.tokens, tokens + done, from_bits(ramp + (first_token + done)))
            store(scratch.blocks, pairs + done, from_bits(ramp + (first_block + done)))
            listed += LANES
            if listed >= int64(count):
                break
        tokens, pairs = tokens + count, pairs + (count + one >> one)
    return tokens, pairs


@inlined
def _draw_uniforms(scratch: Scratch, count: int, key: Key, chain: int, first_element: int) -> None:
    uniforms, step = scratch.uniforms, uint64(_DRAWS_AT_ONCE)
    for index in range((count + step - uint64(1)) // step * step):
        block, place = to_bits(scratch.blocks[index]), uint64(2) * index
        stream = open_stream(key, chain, first_element + int64(block >> _HALF))
        uniforms[place], uniforms[place + uint64(1)] = uniform_pair(stream, int64(block))


@inlined
def _find_lanes(scratch: Scratch, count: int, lane_totals: int) -> None:
    """Turn each token's uniform into a lane, and a weight within that."""
    sums, _, _, halves, _, uniforms, targets = scratch
    for token in range(count):
        slot = uint64(halves[token].slot)
        target = uniforms[halves[token].place] * sums[slot + _TOTAL]
        lane = slot + ~count_true(load(sums, slot + _BEFORE) > target) % uint64(LANES)
        targets[token] = min(target - sums[lane + _BEFORE], sums[lane + lane_totals] * JUST_UNDER)
        halves[token].place = lane


@inlined
def _bisected(sums: ndarray, place: int, jump: int, target: float) -> int:
    """Weights are in the order of their bits, which are quicker to compare."""
    further = place + uint64(jump)
    return pick(to_bits(sums[further + _ZEROS]) <= to_bits(target), further, place)


@inlined
def _find_components(scratch: Scratch, count: int, size: int) -> None:
    """Move each token along its lane."""
    sums, _, _, halves, _, _, targets = scratch
    jump = (size - _ZEROS) // uint64(2)
    while jump >= _LEAST_ROWS * LANES:
        for token in range(count):
            place = uint64(halves[token].place)
            halves[token].place = _bisected(sums, place, jump, targets[token])
        jump //= uint64(2)
    for token in range(count):
        place, target = uint64(halves[token].place), targets[token]
        place = _bisected(sums, _bisected(sums, place, 4 * LANES, target), 2 * LANES, target)
        halves[token].place = _bisected(sums, place, LANES, target)


@inlined
def _tally(scratch: Scratch, count: int, last: int, by_feature: ndarray, by_step: ndarray) -> None:
    sums, halves = scratch.sums, scratch.halves
    for token in range(count):
        slot = uint64(halves[token].slot)
        # The bound is for weights that have all underflowed.
        k = min(uint64(halves[token].place) - slot, last)
        by_feature[to_bits(sums[slot + _FEATURE_ROW]) + k] += 1
        by_step[to_bits(sums[slot + _STEP_ROW]) + k] += 1


@allocating
def allocate_run(
    features: ndarray,
    steps: ndarray,
    counts: ndarray,
    loadings: ndarray,
    factors: ndarray,
    by_feature: ndarray,
    by_step: ndarray,
    scratch: Scratch,
    key: Key,
    chain: int,
    first_element: int,
) -> None:
    """features, steps, counts: [cell]. Cell i draws from the stream first_element + i.

    factors: from `in_whole_vectors`. The loadings may be too.
    """
    widest_vectors()
    sums, most = scratch.sums, most_tokens(by_step.shape[1])
    rank, size = uint64(by_step.shape[1]), uint64(len(sums) // _CELLS_AT_ONCE)
    lane_totals = _RUNNING + (rank - uint64(1)) // uint64(LANES) * uint64(LANES)
    flat_features, flat_steps = by_feature.reshape(-1), by_step.reshape(-1)
    latest = uint64(0)
    for index in range(0, len(counts), _CELLS_AT_ONCE):
        start, cells = uint64(index), uint64(min(_CELLS_AT_ONCE, len(counts) - index))
        for cell in range(cells):
            count, slot = counts[start + cell], cell * size
            if not count > 0:
                continue
            feature, step = uint64(features[start + cell]), uint64(steps[start + cell])
            if feature != latest:
                latest = feature
                _fetch_ahead(loadings[feature])
                _fetch_ahead(by_feature[feature])
            sums[slot + _FEATURE_ROW] = from_bits(feature * rank)
            sums[slot + _STEP_ROW] = from_bits(step * rank)
            _run_lanes(loadings[feature], factors[step], sums, slot)
        tokens, pairs = _list_tokens(counts[start : start + cells], most, scratch, size)
        for cell in range(cells):
            _join_lanes(sums, cell * size, lane_totals)
            if counts[start + cell] > most:
                _split_by_binomials(
                    counts[start + cell], sums[cell * size :], by_feature[features[start + cell]],
                    by_step[steps[start + cell]],
                    open_stream(key, chain, first_element + int64(start + cell)),
                )  # fmt: skip
        _draw_uniforms(scratch, pairs, key, chain, first_element + index)
        _find_lanes(scratch, tokens, lane_totals)
        _find_components(scratch, tokens, size)
        _tally(scratch, tokens, rank - uint64(1), flat_features, flat_steps)
