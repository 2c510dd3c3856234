"""CRT draws for runs of elements, with the very draws of `scalar.py`.

A packet is the customers that share a random block, and eight packets are seated at once, in
float32. An element with a customer too near its bound to be sure of is seated again by the rule.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.coarse import IN_BLOCK, LEVELS, NEXT_BLOCK, draw_blocks, midpoints
from gputensor.kernels.random.crt.scalar import SINGLES, blocks_for, seat_later, seat_singly
from gputensor.kernels.random.philox import Stream, later_element, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share, inlined, routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.hints import own_registers
from gputensor.kernels.runtime.lanes.neighbours import load_eight

_RUN, _PACKETS_AT_ONCE, _EIGHT = 1024, 256, np.uint64(8)
# What an undecided customer adds to the tables: more than an element can have.
_UNDECIDED = 2 * SINGLES
# A draw is within half a level of its midpoint, and the roundings come to under 0.02 of one.
_MARGIN = 0.54
_LARGEST = 1e30  # concentration. Beyond it every customer opens a table, or is undecided
_LATER_BLOCKS = np.arange(8, dtype=np.uint64) * NEXT_BLOCK
_LATER_CUSTOMERS = np.arange(8, dtype=np.float32) * IN_BLOCK


class Packets(NamedTuple):
    """Each is [packet], after any first axis."""

    names: ndarray  # see `random/coarse.py`
    words: ndarray
    befores: ndarray  # the customers before its first
    customers: ndarray  # of its element, like the one below
    concentrations: ndarray
    tables: ndarray


@allocating
def new_packets() -> Packets:
    room = _PACKETS_AT_ONCE + int(SINGLES) // IN_BLOCK + 16
    floats = np.zeros((4, room), np.float32)
    return Packets(
        names=np.zeros(room, np.uint64),
        words=np.zeros((4, room), np.int32),
        befores=floats[0],
        customers=floats[1],
        concentrations=floats[2],
        tables=floats[3],
    )


@inlined
def _list_packets(
    customers: ndarray, concentrations: ndarray, element: int, packets: Packets
) -> tuple[int, int]:
    """From one element on, until the batch is full. Returns the next element, and the packets.

    An element lists whole vectors, and the next overwrites what it does not need.
    """
    count, later = uint64(0), load_eight(_LATER_CUSTOMERS, 0)
    while element < uint64(len(customers)) and count < uint64(_PACKETS_AT_ONCE):
        own, done = blocks_for(customers[element]), uint64(0)
        while done < own:
            at = count + done
            store(packets.names, at, load_eight(_LATER_BLOCKS, 0) + (element + done * NEXT_BLOCK))
            store(packets.befores, at, later + (IN_BLOCK * int64(done) + 1))
            store(packets.customers, at, 0 * later + min(customers[element], SINGLES))
            store(packets.concentrations, at, 0 * later + min(concentrations[element], _LARGEST))
            done += _EIGHT
        element, count = element + uint64(1), count + own
    return element, count


@inlined
def _seat_packets(packets: Packets, count: int) -> None:
    for at in range(uint64(0), count, _EIGHT):
        before, customers = load_eight(packets.befores, at), load_eight(packets.customers, at)
        concentration, tables = load_eight(packets.concentrations, at), 0 * before
        for position in range(uint64(IN_BLOCK)):
            total = concentration + before
            excess = fma(midpoints(packets.words, at, position), total, -LEVELS * concentration)
            opened = where(excess < 0, 0 * before + 1, 0)
            opened = where(abs(excess) > _MARGIN * total, opened, _UNDECIDED)
            tables, before = tables + where(before < customers, opened, 0), before + 1
        store(packets.tables, at, tables)


@routine
def crt_run(
    customers: ndarray, concentrations: ndarray, first: Stream, packets: Packets, tables: ndarray
) -> None:
    """All are [element]. first: the stream of the first."""
    own_registers()
    start = uint64(0)
    while start < uint64(len(customers)):
        stop, count = _list_packets(customers, concentrations, start, packets)
        draw_blocks(packets.names, count, first, packets.words)
        _seat_packets(packets, count)
        # Running totals give an element's sum with no loop of its own. They stay exact.
        total, packet = np.float32(0), uint64(0)
        for index in range(count + uint64(1)):
            packets.tables[index], total = total, total + packets.tables[index]
        for element in range(start, stop):
            own, weight = customers[element], concentrations[element]
            after = packet + blocks_for(own)
            opened, packet = 1.0 + (packets.tables[after] - packets.tables[packet]), after
            if opened > _UNDECIDED:
                opened = seat_singly(own, weight, later_element(first, int64(element)))
            if own > SINGLES:
                opened += seat_later(own, weight, later_element(first, int64(element)))
            tables[element] = opened if own > 1 else own
        start = stop


@allocating
def _seat_runs(
    share: Share, customers: ndarray, concentration: ndarray, key: Key, tables: ndarray, runs: int
) -> None:
    packets = new_packets()
    for job in range(share.start, share.stop):
        row, start = job // runs, job % runs * _RUN
        counts, stream = customers[row, start : start + _RUN], open_stream(key, row, start)
        crt_run(counts, concentration[row, start:], stream, packets, tables[row, start:])


def crt(customers: Tensor, concentration: Tensor, key: Key, tables: Tensor) -> None:
    runs = -(-tables.shape[1] // _RUN)
    run(_seat_runs, len(tables) * runs, customers, concentration, key, tables, runs)
