"""Uniform draws whose leading 16 bits come eight to a block.

Those bits settle nearly every comparison. Where they do not, `refined` adds the other 36 from a
block of the draw's own, so the outcome is that of a whole draw.
"""

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.philox import Block, Stream, to_unit, words_of
from gputensor.kernels.random.special.elementary import as_float
from gputensor.kernels.runtime.gpu.crew import meet, own
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import widest_vectors

IN_BLOCK, LEVELS = 8, 2**16


@inlined
def leading_bits(words: Block, place: int) -> int:
    """Of one of a block's draws."""
    a, b, c, d = words
    word = (a if place < 2 else b) if place < 4 else (c if place < 6 else d)
    return word >> uint64(16 * (place & 1)) & uint64(LEVELS - 1)


@inlined
def refined(leading: int, stream: Stream, index: int) -> float:
    """A whole draw, by its index from the stream's position on. It takes a block from the end."""
    a, b, _, _ = words_of(stream, -1 - IN_BLOCK * stream.block - index)
    return to_unit(leading << uint64(16) | a >> uint64(16), b)


@inlined
def _set_ends(ends: ndarray, block: int, apart: int, words: Block) -> None:
    for place in range(IN_BLOCK):
        ends[uint64(place) * apart + block] = as_float(leading_bits(words, place)) / LEVELS


@routine
def fill_lower_ends(ends: ndarray, count: int, stream: Stream) -> None:
    """For a crew, so many draws with their leading bits alone. There must be room for 7 more."""
    widest_vectors()
    blocks = uint64((int64(count) + IN_BLOCK - 1) // IN_BLOCK)
    for block in own(blocks):
        _set_ends(ends, block, blocks, words_of(stream, stream.block + int64(block)))
    meet()


@inlined
def whole_draw(stream: Stream, index: int) -> float:
    words = words_of(stream, stream.block + index // IN_BLOCK)
    return refined(leading_bits(words, index % IN_BLOCK), stream, index)
