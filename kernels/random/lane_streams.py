"""A Philox stream in each lane, with a position of its own."""

from gputensor.kernels.random.philox import Stream, open_stream, uniform_pair
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import lane, with_lane
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value

_WORD = 2**32 - 1


@inlined
def open_streams(key: tuple[int, int, int], rows: Value, elements: Value) -> Stream:
    seed, first_row, launch, _, _, _ = open_stream(key, 0, 0)
    blocks, spares = 0 * elements, where(elements < 0, 0.0, 0.0)
    return Stream(seed, (first_row + rows) & _WORD, launch, elements & _WORD, blocks, spares)


@inlined
def stream_in(streams: Stream, place: int) -> Stream:
    seed, rows, launch, elements, blocks, spares = streams
    row, element = lane(rows, place), lane(elements, place)
    return Stream(seed, row, launch, element, lane(blocks, place), lane(spares, place))


@inlined
def with_stream(streams: Stream, place: int, stream: Stream) -> Stream:
    """With one lane at the position that its own stream has reached."""
    seed, rows, launch, elements, blocks, spares = streams
    blocks, spares = with_lane(blocks, place, stream.block), with_lane(spares, place, stream.spare)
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
