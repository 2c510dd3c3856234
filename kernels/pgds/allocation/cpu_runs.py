"""Allocate a run of one chain's cells by the rule of `scalar.py`.

A cell's slot in `sums` has rows of LANES numbers: zeros, the lanes' running totals, infinities up
to a power of two, and last the total before each lane. Each stage runs over several cells before
the next begins: a processor overlaps their work only if no branch that it cannot guess lies between
them. Indices are unsigned to spare the test for a negative one.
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
from gputensor.kernels.runtime.cpu_launcher import allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import count_true, load, store
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import plain_loops, widest_vectors

# The running totals of this many cells fit in the first-level cache at rank 100.
_CELLS_AT_ONCE = 12
# This many of a cell's tokens are listed without asking whether it has them.
_LISTED_BLINDLY = 8
# The last three steps of a bisection are written out.
_LEAST_ROWS = 8
# Draws are made for a multiple of this many blocks, so that none is left to a scalar loop.
_DRAWS_AT_ONCE = 8


class Scratch(NamedTuple):
    sums: ndarray  # [cell × slot size]
    totals: ndarray  # [cell]
    by_feature: ndarray  # [cell], like the one below: where its row of that tally begins
    by_step: ndarray
    tokens: ndarray  # [token]: its cell's slot × 2³², plus the place of its uniform
    targets: ndarray  # [token]
    blocks: ndarray  # [pair of tokens]: its cell's slot × 2³², plus its number in the cell
    uniforms: ndarray  # [2 × pair of tokens]


@allocating
def new_scratch(rank: int) -> Scratch:
    rows = _LEAST_ROWS
    while rows * LANES < rank + LANES:
        rows *= 2
    size, tokens = (rows + 1) * LANES, _CELLS_AT_ONCE * most_tokens(rank) + _DRAWS_AT_ONCE
    # A vector that straddles two cache lines takes twice as long.
    room = np.full(_CELLS_AT_ONCE * size + 8, math.inf)
    sums = room[-int64(room.ctypes.data) // 8 % 8 :][: _CELLS_AT_ONCE * size]
    for place in range(_CELLS_AT_ONCE * LANES):
        sums[place // LANES * size + place % LANES] = 0.0
    by_feature, by_step = np.empty(_CELLS_AT_ONCE, np.uint64), np.empty(_CELLS_AT_ONCE, np.uint64)
    listed, blocks = np.zeros(tokens, np.uint64), np.zeros(tokens, np.uint64)
    return Scratch(
        sums, np.empty(_CELLS_AT_ONCE), by_feature, by_step, listed, np.empty(tokens), blocks,
        np.empty(2 * tokens),
    )  # fmt: skip


@inlined
def _run_lanes(first: ndarray, second: ndarray, sums: ndarray) -> None:
    plain_loops()
    rank, lanes = uint64(len(first)), uint64(LANES)
    whole, running = rank // lanes * lanes, load(sums, 0)
    for k in range(uint64(0), whole, lanes):
        running = fma(load(first, k), load(second, k), running)
        store(sums, k + lanes, running)
    if whole < rank:
        store(sums, whole + lanes, running)
        k = whole
        while k < rank:
            sums[k + lanes] = fma(first[k], second[k], sums[k])
            k += uint64(1)


@inlined
def _join_lanes(sums: ndarray, lane_totals: int, before: int) -> float:
    total = 0.0
    for lane in range(uint64(LANES)):
        sums[before + lane] = total
        total += sums[lane_totals + lane]
    return total


@routine
def _split_by_binomials(
    count: float, sums: ndarray, one: ndarray, other: ndarray, stream: Stream
) -> None:
    """Take off the last lane's share, and the last component's within it, until none is left."""
    for lane in range(LANES - 1, -1, -1):
        k = last_in_lane(lane, len(one))
        weight, before = sums[k + LANES], sums[len(sums) - LANES + lane]
        if count == 0 or not weight > 0:
            continue
        in_lane, stream = binomial(count, weight / (before + weight), stream)
        count -= in_lane
        while in_lane > 0:
            earlier, stream = binomial(in_lane, sums[k] / sums[k + LANES], stream)
            one[k] += in_lane - earlier
            other[k] += in_lane - earlier
            in_lane, k = earlier, k - LANES
    # Something is left only if all the weights have underflowed.
    one[0] += count
    other[0] += count


@inlined
def _list(entries: ndarray, start: int, first: int, count: int, blindly: int) -> None:
    """So many numbers in a row from `first` on."""
    for place in range(blindly):
        entries[start + place] = first + place
    for place in range(blindly, count):
        entries[start + place] = first + place


@inlined
def _draw_uniforms(scratch: Scratch, count: int, key: Key, chain: int, first_element: int) -> None:
    widest_vectors()
    blocks, uniforms, step = scratch.blocks, scratch.uniforms, uint64(_DRAWS_AT_ONCE)
    for index in range((count + step - uint64(1)) // step * step):
        stream = open_stream(key, chain, first_element + int64(blocks[index] >> uint64(32)))
        place = uint64(2) * index
        uniforms[place], uniforms[place + uint64(1)] = uniform_pair(stream, int64(blocks[index]))


@inlined
def _find_lanes(scratch: Scratch, count: int, size: int, lane_totals: int) -> None:
    """Add each token's lane to its slot, and turn its uniform into a weight within that lane."""
    sums, totals, _, _, tokens, targets, _, uniforms = scratch
    before = size - uint64(LANES)
    for index in range(count):
        slot = tokens[index] >> uint64(32)
        target, start = uniforms[tokens[index] & uint64(0xFFFFFFFF)] * totals[slot], slot * size
        lane = (count_true(load(sums, start + before) <= target) - uint64(1)) % uint64(LANES)
        within, limit = target - sums[start + before + lane], sums[start + lane_totals + lane]
        targets[index] = min(within, limit * JUST_UNDER)
        tokens[index] = slot << uint64(32) | lane


@inlined
def _tally(
    scratch: Scratch, count: int, size: int, last: int, by_feature: ndarray, by_step: ndarray
) -> None:
    """Find each token's component in its lane by bisection."""
    sums, _, feature_rows, step_rows, tokens, targets, _, _ = scratch
    jump = (size - uint64(LANES)) // uint64(2)
    while jump >= _LEAST_ROWS * LANES:
        for index in range(count):
            place = (tokens[index] >> uint64(32)) * size + (tokens[index] & uint64(0xFFFFFFFF))
            tokens[index] += jump * uint64(sums[place + jump] <= targets[index])
        jump //= uint64(2)
    for index in range(count):
        slot, target = tokens[index] >> uint64(32), targets[index]
        place = slot * size + (tokens[index] & uint64(0xFFFFFFFF))
        place += uint64(4 * LANES) * uint64(sums[place + uint64(4 * LANES)] <= target)
        place += uint64(2 * LANES) * uint64(sums[place + uint64(2 * LANES)] <= target)
        place += uint64(LANES) * uint64(sums[place + uint64(LANES)] <= target)
        k = min(place - slot * size, last)  # the bound is for weights that have all underflowed
        by_feature[feature_rows[slot] + k] += 1
        by_step[step_rows[slot] + k] += 1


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
    """features, steps, counts: [cell]. Cell i draws from the stream first_element + i."""
    widest_vectors()
    sums, totals, feature_rows, step_rows, tokens, _, blocks, _ = scratch
    rank, size = uint64(loadings.shape[1]), uint64(len(sums) // _CELLS_AT_ONCE)
    lane_totals = uint64(-(-loadings.shape[1] // LANES) * LANES)
    flat_features, flat_steps = by_feature.reshape(-1), by_step.reshape(-1)
    for index in range(0, len(counts), _CELLS_AT_ONCE):
        start, cells = uint64(index), uint64(min(_CELLS_AT_ONCE, len(counts) - index))
        for slot in range(cells):
            feature, step = uint64(features[start + slot]), uint64(steps[start + slot])
            feature_rows[slot], step_rows[slot] = feature * rank, step * rank
            if counts[start + slot] > 0:
                _run_lanes(loadings[feature], factors[step], sums[slot * size :])
        for slot in range(cells):
            own = slot * size
            totals[slot] = _join_lanes(sums, own + lane_totals, own + size - uint64(LANES))

        listed = drawn = uint64(0)
        for slot in range(cells):
            cell = start + slot
            if counts[cell] > most_tokens(loadings.shape[1]):
                _split_by_binomials(
                    counts[cell], sums[slot * size :][:size], by_feature[features[cell]],
                    by_step[steps[cell]], open_stream(key, chain, first_element + int64(cell)),
                )  # fmt: skip
                continue
            count = uint64(counts[cell] if counts[cell] > 0 else 0.0)  # NaN must not size a loop
            pairs, mark = (count + uint64(1)) >> uint64(1), slot << uint64(32)
            _list(tokens, listed, mark | uint64(2) * drawn, count, uint64(_LISTED_BLINDLY))
            _list(blocks, drawn, mark, pairs, uint64(_LISTED_BLINDLY // 2))
            listed, drawn = listed + count, drawn + pairs

        _draw_uniforms(scratch, drawn, key, chain, first_element + index)
        _find_lanes(scratch, listed, size, lane_totals)
        _tally(scratch, listed, size, rank - uint64(1), flat_features, flat_steps)
