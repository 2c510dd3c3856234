"""Uniform draws whose leading 16 bits come eight to a block.

Those bits settle nearly every comparison. Where they do not, `refined` adds the other 36 from a
block of the draw's own, so the outcome is that of a whole draw.
"""

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.philox import Block, Stream, later_element, to_unit, words_of
from gputensor.kernels.random.special.elementary import as_float
from gputensor.kernels.runtime.gpu.thread_group import barrier, own
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import as_float32, load_eight

IN_BLOCK, LEVELS = 8, 2**16


@inlined
def leading_bits(words: Block, position: int) -> int:
    """Of one of a block's draws."""
    a, b, c, d = words
    word = (a if position < 2 else b) if position < 4 else (c if position < 6 else d)
    return word >> uint64(16 * (position & 1)) & uint64(LEVELS - 1)


@inlined
def refined(leading: int, stream: Stream, index: int) -> float:
    """A whole draw, by its index from the stream's position on. It takes a block from the end."""
    a, b, _, _ = words_of(stream, -1 - IN_BLOCK * stream.block - index)
    return to_unit(leading << uint64(16) | a >> uint64(16), b)


@inlined
def _set_ends(ends: ndarray, block: int, apart: int, words: Block) -> None:
    for position in range(IN_BLOCK):
        ends[uint64(position) * apart + block] = as_float(leading_bits(words, position)) / LEVELS


@routine
def fill_lower_ends(ends: ndarray, count: int, stream: Stream) -> None:
    """For a thread group, so many draws with their leading bits alone. It needs room for 7 more."""
    widest_vectors()
    blocks = uint64((int64(count) + IN_BLOCK - 1) // IN_BLOCK)
    for block in own(blocks):
        _set_ends(ends, block, blocks, words_of(stream, stream.block + int64(block)))
    barrier()


@inlined
def whole_draw(stream: Stream, index: int) -> float:
    words = words_of(stream, stream.block + index // IN_BLOCK)
    return refined(leading_bits(words, index % IN_BLOCK), stream, index)


# A name is an element, plus this for each block before its own.
NEXT_BLOCK = uint64(2**32)


@routine
def draw_blocks(names: ndarray, count: int, first: Stream, words: ndarray) -> None:
    """Set words [4, name], to a multiple of eight names. first: the stream of element 0."""
    own_registers()
    widest_vectors()
    for index in range((count + uint64(7)) // uint64(8) * uint64(8)):
        name = names[index]
        a, b, c, d = words_of(later_element(first, int64(name)), int64(name // NEXT_BLOCK))
        words[0, index], words[1, index], words[2, index], words[3, index] = a, b, c, d


@inlined
def midpoints(words: ndarray, start: int, position: int) -> Value:
    """The `leading_bits` at one position of eight blocks, plus a half, in float32."""
    word = load_eight(words[position >> uint64(1)], start)
    return as_float32(word >> 16 * int64(position & uint64(1)) & LEVELS - 1) + 0.5
