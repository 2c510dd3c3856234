"""Allocate a run of one chain's cells, with the very draws of the rule of `scalar.py`.

The cells are cut into packets for `cpu_search.py`. That rule itself places the tokens which the
search leaves undecided: about one in a thousand at rank 100.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.pgds.allocation.cpu_rough import EIGHT, ROW, Rough, row_length
from gputensor.kernels.pgds.allocation.cpu_search import (
    Packets,
    Tokens,
    find_lanes,
    list_undecided,
    pass_components,
    total_lanes,
)
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.allocation.scalar import (
    LANES,
    find_component,
    most_tokens,
    split_by_binomials,
    sum_lanes,
)
from gputensor.kernels.random.coarse import IN_BLOCK, NEXT_BLOCK, draw_blocks, whole_draw
from gputensor.kernels.random.philox import Stream, later_element
from gputensor.kernels.runtime.cpu_launcher import aligned, allocating
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import own_registers

# A batch ends at the cell that brings it to so many packets, which fit in the first-level cache.
_PACKETS_AT_ONCE = 200
_FULL, _ONE = uint64(IN_BLOCK), uint64(1)


class Weights(NamedTuple):
    exact: ndarray  # [feature or step, component]
    rough: Rough


class Scratch(NamedTuple):
    """A packet has the name of its random block, by `random/coarse.py`."""

    bins: ndarray  # [tokens − 1, packet]: names
    filled: ndarray  # [tokens − 1]
    names: ndarray  # [packet]: in the order of `packets`
    packets: Packets
    tokens: Tokens
    undecided: ndarray
    before: ndarray  # for the rule of `scalar.py`


@allocating
def new_scratch(rank: int) -> Scratch:
    """Rows are an odd number of cache lines long, or they would evict each other."""
    room = 16 * ((_PACKETS_AT_ONCE + most_tokens(rank) // IN_BLOCK) // 16 + 2 | 1)
    longest = IN_BLOCK * room + 16
    names, counts = np.zeros((IN_BLOCK + 1, room), np.uint64), np.zeros((2, IN_BLOCK), np.uint64)
    short = aligned(6 * room, np.int32(0)).reshape(6, room)
    long = aligned(6 * longest, np.int32(0)).reshape(6, longest)
    floats = aligned(3 * longest, np.float32(0)).reshape(3, longest)
    return Scratch(
        bins=names[1:],
        filled=counts[0],
        names=names[0],
        packets=Packets(
            counts[1], short[0], short[1], short[2:], aligned(room * LANES, np.float32(0))
        ),
        tokens=Tokens(long[0], floats[0], floats[1], floats[2], long[1], long[2], long[3], long[4]),
        undecided=long[5],
        before=np.empty(LANES + 1),
    )


@inlined
def _bin_packets(counts: ndarray, cell: int, most: float, scratch: Scratch) -> int:
    """From one cell on, until the batch is full or a count is too large. Returns the next cell."""
    bins, filled, packets = scratch.bins, scratch.filled, 0
    for size in range(_FULL):
        filled[size] = 0
    while cell < uint64(len(counts)) and packets < _PACKETS_AT_ONCE and not counts[cell] > most:
        if counts[cell] >= 1:
            name, size = cell, uint64(int64(counts[cell]) - 1)
            while size >= _FULL:
                bins[-1, filled[-1]] = name
                filled[-1] += _ONE
                name, size, packets = name + NEXT_BLOCK, size - _FULL, packets + 1
            bins[size, filled[size]] = name
            filled[size] += _ONE
            packets += 1
        cell += _ONE
    return cell


@inlined
def _line_up(features: ndarray, steps: ndarray, scratch: Scratch) -> None:
    packets, count = scratch.packets, uint64(0)
    for size in range(IN_BLOCK - 1, -1, -1):
        for index in range(scratch.filled[size]):
            scratch.names[count] = name = scratch.bins[size, index]
            packets.features[count] = features[uint32(name)]
            packets.steps[count] = steps[uint32(name)]
            count += _ONE
        packets.reach[size] = count


@routine
def _place_exactly(
    first: ndarray, second: ndarray, before: ndarray, stream: Stream, token: int
) -> int:
    own_registers()
    sum_lanes(first, second, before)
    return find_component(first, second, before, whole_draw(stream, token))


@routine
def allocate_run(
    features: ndarray,
    steps: ndarray,
    counts: ndarray,
    loadings: Weights,
    factors: Weights,
    tally: Tally,
    scratch: Scratch,
    stream: Stream,
) -> None:
    """features, steps, counts: [cell]. stream: the first cell's."""
    rank, cell = uint64(loadings.exact.shape[1]), uint64(0)
    most, packets, tokens = float(most_tokens(int64(rank))), scratch.packets, scratch.tokens
    flat_features, flat_steps = tally.by_feature.reshape(-1), tally.by_step.reshape(-1)
    while cell < uint64(len(counts)):
        if counts[cell] > most:
            feature, step = features[cell], steps[cell]
            split_by_binomials(
                counts[cell],
                loadings.exact[feature],
                factors.exact[step],
                scratch.before,
                tally.by_feature[feature],
                tally.by_step[step],
                later_element(stream, int64(cell)),
            )
            cell += _ONE
            continue
        cell = _bin_packets(counts, cell, most, scratch)
        _line_up(features, steps, scratch)
        draw_blocks(scratch.names, packets.reach[0], stream, packets.words)
        total_lanes(packets, loadings.rough, factors.rough, rank)
        count = find_lanes(packets, tokens, rank)
        for level in range(uint64(0), row_length(rank) // ROW, EIGHT):
            first, second = loadings.rough.by_lane[level:], factors.rough.by_lane[level:]
            pass_components(tokens, count, first, second)
        for token in scratch.undecided[: list_undecided(tokens, count, scratch.undecided)]:
            packet, position = divmod(int64(tokens.origins[token]), IN_BLOCK)
            name = scratch.names[packet]
            feature, step = packets.features[packet], packets.steps[packet]
            k = _place_exactly(
                loadings.exact[feature],
                factors.exact[step],
                scratch.before,
                later_element(stream, int64(name)),
                int64(name // NEXT_BLOCK) * IN_BLOCK + position,
            )
            tokens.by_feature[token] = feature * int64(rank) + k
            tokens.by_step[token] = step * int64(rank) + k
        for token in range(count):
            flat_features[uint32(tokens.by_feature[token])] += 1
            flat_steps[uint32(tokens.by_step[token])] += 1
