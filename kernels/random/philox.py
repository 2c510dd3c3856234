"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), and streams of uniforms from it."""

from typing import NamedTuple

from numba import int64, uint64

from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import lane, with_lane
from gputensor.kernels.runtime.lanes.arithmetic import from_bits, some, unsigned, where
from gputensor.kernels.runtime.lanes.kinds import Value

_LOW = 0xFFFFFFFF
Block = tuple[int, int, int, int]  # four words of 32 bits


class Stream(NamedTuple):
    """A position in one stream. Each draw returns the stream that follows it."""

    seed: int
    row: int
    launch: int
    element: int
    block: int
    spare: float  # the unused half of the last block, or 0


@inlined
def philox(counter: Block, key: tuple[int, int]) -> Block:
    """Four random 32-bit words from four counter words and two key words."""
    low, half = uint64(_LOW), uint64(32)
    a, b = unsigned(counter[0]), unsigned(counter[1])
    c, d = unsigned(counter[2]), unsigned(counter[3])
    key_a, key_c = uint64(key[0]), uint64(key[1])
    for _ in range(10):
        # The masks change nothing, but let vectors use a narrower multiplication.
        first, second = uint64(0xD2511F53) * (a & low), uint64(0xCD9E8D57) * (c & low)
        a = (second >> half) ^ b ^ key_a
        b = second & low
        c = (first >> half) ^ d ^ key_c
        d = first & low
        key_a, key_c = (key_a + uint64(0x9E3779B9)) & low, (key_c + uint64(0xBB67AE85)) & low
    return a, b, c, d


@inlined
def open_stream(key: tuple[int, int, int], row: int, element: int) -> Stream:
    """The stream of one element of one row. key: (seed, first row, launch number)."""
    return Stream(
        key[0], (key[1] + int64(row)) & _LOW, key[2] & _LOW, int64(element) & _LOW, 0, 0.0
    )


@inlined
def later_key(key: Key, launches: int) -> Key:
    return key[0], key[1], key[2] + launches


@inlined
def key_of_part(key: Key, part: int) -> Key:
    """A key for one part of a launch, such as a series, with all the elements to itself."""
    a, b, _, _ = philox((part & _LOW, _LOW, _LOW, _LOW), (key[0] & _LOW, key[0] >> 32))
    return int64((a << uint64(31)) ^ b), key[1], key[2]


@inlined
def to_unit(high: int, low: int) -> float:
    # 52 bits and a half, so strictly between 0 and 1. The bits become the mantissa of a number
    # from 1 to 2: unlike a conversion from an integer, that has a vector instruction.
    bits = uint64(0x3FF << 52) | (high << uint64(20)) | (low >> uint64(12))
    return from_bits(bits) - (1 - 2.0**-53)


@inlined
def words_of(stream: Stream, block: int) -> Block:
    """Any one block of a stream, without going through those before it."""
    counter = block & _LOW, stream.element, stream.launch, stream.row
    return philox(counter, (stream.seed & _LOW, stream.seed >> 32))


@inlined
def uniform_triple(stream: Stream, block: int) -> tuple[float, float, float]:
    """Three draws of 42 bits. The fourth word gives each its last ten."""
    a, b, c, d = words_of(stream, block)
    ten, half = uint64(0x3FF << 22), uint64(1 << 21)
    return (
        to_unit(a, d & ten | half),
        to_unit(b, d << uint64(10) & ten | half),
        to_unit(c, d << uint64(20) & ten | half),
    )


@inlined
def uniform_pair(stream: Stream, block: int) -> tuple[float, float]:
    a, b, c, d = words_of(stream, block)
    return to_unit(a, b), to_unit(c, d)


@inlined
def later_element(stream: Stream, count: int) -> Stream:
    seed, row, launch, element, block, spare = stream
    return Stream(seed, row, launch, element + count & _LOW, block, spare)


@inlined
def after_blocks(stream: Stream, count: int) -> Stream:
    seed, row, launch, element, block, spare = stream
    return Stream(seed, row, launch, element, block + count, spare)


@inlined
def beginning_with(first: float, stream: Stream) -> Stream:
    """A fresh stream, with a draw that was made elsewhere put before its own."""
    return Stream(stream.seed, stream.row, stream.launch, stream.element, 0, first)


@inlined
def uniform(stream: Stream) -> tuple[float, Stream]:
    """A draw strictly between 0 and 1."""
    seed, row, launch, element, block, spare = stream
    if spare > 0:
        return spare, Stream(seed, row, launch, element, block, 0.0)
    first, second = uniform_pair(stream, block)
    return first, Stream(seed, row, launch, element, block + 1, second)


@inlined
def open_streams(key: tuple[int, int, int], rows: Value, elements: Value) -> Stream:
    seed, first_row, launch, _, _, _ = open_stream(key, 0, 0)
    blocks, spares = 0 * elements, where(elements < 0, 0.0, 0.0)
    return Stream(seed, (first_row + rows) & _LOW, launch, elements & _LOW, blocks, spares)


@inlined
def stream_in(streams: Stream, position: int) -> Stream:
    seed, rows, launch, elements, blocks, spares = streams
    row, element = lane(rows, position), lane(elements, position)
    return Stream(seed, row, launch, element, lane(blocks, position), lane(spares, position))


@inlined
def with_stream(streams: Stream, position: int, stream: Stream) -> Stream:
    """With one lane at the position that its own stream has reached."""
    seed, rows, launch, elements, blocks, spares = streams
    blocks = with_lane(blocks, position, stream.block)
    spares = with_lane(spares, position, stream.spare)
    return Stream(seed, rows, launch, elements, blocks, spares)


@inlined
def uniform_where(wanted: Value, streams: Stream) -> tuple[Value, Stream]:
    """`uniform` in some lanes. The others get zero, and their streams stay where they are."""
    seed, rows, launch, elements, blocks, spares = streams
    opens = wanted & (spares == 0)
    u, spares = where(wanted, spares, 0.0), where(wanted, 0.0, spares)
    if some(opens):
        first, second = uniform_pair(streams, blocks)
        u, spares = where(opens, first, u), where(opens, second, spares)
        blocks = where(opens, blocks + 1, blocks)
    return u, Stream(seed, rows, launch, elements, blocks, spares)
