"""Allocate a run of one chain's cells, with the very draws of the rule of `scalar.py`.

The search is in float32, and with AVX2 takes a register of a cell's tokens at once. If one lies
nearer to the edge of its component than the roundings allow for, that rule places the cell's
tokens again. At rank 100, about one in a thousand does.

A cell's slot in `sums` has rows of LANES numbers: the total before each lane, and then the lanes'
running totals. Each stage runs over several cells before the next begins, so that a processor can
overlap their work. Indices are unsigned to spare the test for a negative one.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.cpu_rough import error_bounds
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.allocation.scalar import (
    LANES,
    find_component,
    most_tokens,
    split_by_binomials,
    sum_lanes,
)
from gputensor.kernels.random.philox import Stream, open_stream, uniform, uniform_pair
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.access import lane
from gputensor.kernels.runtime.lanes.arithmetic import fma, some, where
from gputensor.kernels.runtime.lanes.hints import own_registers, plain_loops, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import (
    HAS_AVX2,
    IN_REGISTER,
    load,
    load_register,
    looked_up,
    store,
    totals_before,
)

# The running totals of this many cells fit in the first-level cache at rank 100.
_CELLS_AT_ONCE = 24
# Draws are made for a multiple of this many blocks, so that none is left to a scalar loop.
_DRAWS_AT_ONCE = 8
_ROW, _RAMP = np.uint64(LANES), np.arange(LANES, dtype=np.int32)


class Weights(NamedTuple):
    exact: ndarray  # [feature or step, component]
    rough: ndarray  # by `roughen`


class Scratch(NamedTuple):
    sums: ndarray  # [cell × slot size]
    totals: ndarray  # [cell]
    counts: ndarray  # [cell]: of the tokens to be searched
    zeros: ndarray
    cells: ndarray  # [pair of tokens]: its cell
    blocks: ndarray  # [pair of tokens]: its number in the cell
    uniforms: ndarray  # [2 × pair of tokens]
    by_feature: ndarray  # [token], like the one below: its place in that flat tally
    by_step: ndarray
    doubts: ndarray  # [cell in doubt]
    firsts: ndarray  # their first tokens
    before: ndarray  # for the rule of `scalar.py`


@allocating
def new_scratch(rank: int) -> Scratch:
    size, tokens = (-(-rank // LANES) + 1) * LANES, _CELLS_AT_ONCE * most_tokens(rank) + 2 * LANES
    lists, by_cell = np.zeros((4, tokens), np.int32), np.empty((3, _CELLS_AT_ONCE), np.uint64)
    return Scratch(
        aligned(_CELLS_AT_ONCE * size, np.float32(0)), np.empty(_CELLS_AT_ONCE, np.float32),
        by_cell[0], np.zeros(LANES, np.float32), lists[0], lists[1], np.zeros(tokens, np.float32),
        lists[2], lists[3], by_cell[1], by_cell[2], np.empty(LANES + 1),
    )  # fmt: skip


@inlined
def _run_lanes(first: ndarray, second: ndarray, scratch: Scratch, slot: int) -> None:
    plain_loops()
    running = load(scratch.zeros, 0)
    for k in range(uint64(0), uint64(len(first)), _ROW):
        running = fma(load(first, k), load(second, k), running)
        store(scratch.sums, slot + k + _ROW, running)


@inlined
def _join_lanes(scratch: Scratch, cells: int, size: int) -> None:
    zeros = load(scratch.zeros, 0)
    for cell in range(cells):
        totals = load(scratch.sums, cell * size + size - _ROW)
        before = totals_before(totals, zeros)
        store(scratch.sums, cell * size, before)
        scratch.totals[cell] = lane(before + totals, LANES - 1)


@inlined
def _draw_uniforms(scratch: Scratch, cells: int, key: Key, chain: int, first_element: int) -> None:
    """A cell lists whole vectors of blocks, and the next overwrites what it does not need."""
    pairs, ramp, one = uint64(0), load(_RAMP, 0), uint64(1)
    for cell in range(cells):
        own, done = scratch.counts[cell] + one >> one, uint64(0)
        while True:
            store(scratch.cells, pairs + done, 0 * ramp + cell)
            store(scratch.blocks, pairs + done, ramp + done)
            done += _ROW
            if done >= own:
                break
        pairs += own
    uniforms, step = scratch.uniforms, uint64(_DRAWS_AT_ONCE)
    for pair in range((pairs + step - one) // step * step):
        stream, place = open_stream(key, chain, first_element + scratch.cells[pair]), pair << one
        uniforms[place], uniforms[place + one] = uniform_pair(stream, scratch.blocks[pair])


@inlined
def _search(sums: ndarray, slot: int, size: int, target: Value, zero: Value) -> tuple[Value, Value]:
    """A target's component, and its distance from that one's nearer edge."""
    # Two rounds of three comparisons, which unlike a bisection's do not wait for each other.
    quarter = zero
    for first in range(uint64(4), _ROW, uint64(4)):
        quarter = where(target >= sums[slot + first], zero + first, quarter)
    its_lane = quarter
    for later in range(uint64(1), uint64(4)):
        passed = target >= looked_up(sums, slot + later, quarter)
        its_lane = where(passed, quarter + later, its_lane)
    k = its_lane
    distance = within = target - looked_up(sums, slot, its_lane)
    for row in range(slot + _ROW, slot + size, _ROW):
        running = looked_up(sums, row, its_lane)
        k, distance = where(running <= within, k + _ROW, k), min(distance, abs(running - within))
    return k, distance


@inlined
def _place_tokens(
    features: ndarray, steps: ndarray, scratch: Scratch, cells: int, size: int, rank: int
) -> tuple[int, int]:
    """Returns the number of tokens, and that of the cells in doubt."""
    (share, least), ramp = error_bounds(int64(rank)), load_register(_RAMP, 0)
    tokens = draws = doubts = uint64(0)
    for cell in range(cells):
        count, total, slot = scratch.counts[cell], scratch.totals[cell], cell * size
        feature_row, step_row = uint64(features[cell]) * rank, uint64(steps[cell]) * rank
        error, doubtful = total * share + least, False
        if HAS_AVX2:
            for done in range(uint64(0), count, uint64(IN_REGISTER)):
                targets = load_register(scratch.uniforms, draws + done) * total
                ks, distances = _search(scratch.sums, slot, size, targets, 0 * ramp)
                doubtful |= some((~(distances > error) | (ks >= rank)) & (ramp < count - done))
                store(scratch.by_feature, tokens + done, ks + feature_row)
                store(scratch.by_step, tokens + done, ks + step_row)
        else:
            for done in range(count):
                target = scratch.uniforms[draws + done] * total
                k, distance = _search(scratch.sums, slot, size, target, uint64(0))
                doubtful |= not distance > error or k >= rank
                scratch.by_feature[tokens + done] = k + feature_row
                scratch.by_step[tokens + done] = k + step_row
        scratch.doubts[doubts], scratch.firsts[doubts] = cell, tokens
        doubts += uint64(doubtful)
        tokens, draws = tokens + count, draws + count + (count & uint64(1))
    return tokens, doubts


@routine
def _place_exactly(
    first: ndarray, second: ndarray, before: ndarray, stream: Stream, components: ndarray
) -> None:
    """One for each of a cell's tokens."""
    own_registers()
    sum_lanes(first, second, before)
    for token in range(len(components)):
        u, stream = uniform(stream)
        components[token] = find_component(first, second, before, u)


@routine
def allocate_run(
    features: ndarray,
    steps: ndarray,
    counts: ndarray,
    loadings: Weights,
    factors: Weights,
    tally: Tally,
    scratch: Scratch,
    key: Key,
    chain: int,
    first_element: int,
) -> None:
    """features, steps, counts: [cell]. Cell i draws from the stream first_element + i."""
    widest_vectors()
    rank, size = uint64(loadings.exact.shape[1]), uint64(loadings.rough.shape[1] + LANES)
    most = most_tokens(int64(rank))
    flat_features, flat_steps = tally.by_feature.reshape(-1), tally.by_step.reshape(-1)
    for start in range(0, len(counts), _CELLS_AT_ONCE):
        cells, element = uint64(min(_CELLS_AT_ONCE, len(counts) - start)), first_element + start
        own_features, own_steps, own_counts = features[start:], steps[start:], counts[start:]
        for cell in range(cells):
            feature, step, count = (
                uint64(own_features[cell]),
                uint64(own_steps[cell]),
                own_counts[cell],
            )
            scratch.counts[cell] = 0
            if count > most:
                split_by_binomials(
                    count, loadings.exact[feature], factors.exact[step], scratch.before,
                    tally.by_feature[feature], tally.by_step[step],
                    open_stream(key, chain, element + int64(cell)),
                )  # fmt: skip
            elif count > 0:
                scratch.counts[cell] = int64(count)
                _run_lanes(loadings.rough[feature], factors.rough[step], scratch, cell * size)
        _join_lanes(scratch, cells, size)
        _draw_uniforms(scratch, cells, key, chain, element)
        tokens, doubts = _place_tokens(own_features, own_steps, scratch, cells, size, rank)
        for doubt in range(doubts):
            cell, first = scratch.doubts[doubt], scratch.firsts[doubt]
            feature, step = uint64(own_features[cell]), uint64(own_steps[cell])
            components = scratch.by_step[first : first + scratch.counts[cell]]
            _place_exactly(
                loadings.exact[feature], factors.exact[step], scratch.before,
                open_stream(key, chain, element + int64(cell)), components,
            )  # fmt: skip
            for token in range(first, first + scratch.counts[cell]):
                scratch.by_feature[token] = scratch.by_step[token] + int64(feature * rank)
                scratch.by_step[token] += int64(step * rank)
        for token in range(tokens):
            flat_features[uint32(scratch.by_feature[token])] += 1
            flat_steps[uint32(scratch.by_step[token])] += 1
