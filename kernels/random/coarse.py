"""Uniform draws whose leading 16 bits come eight to a block.

Those bits settle nearly every comparison. Where they do not, `refined` adds the other 36 from a
block of the draw's own, so the outcome is that of a whole draw.
"""

from numba import uint64

from gputensor.kernels.random.philox import Block, Stream, to_unit, words_of
from gputensor.kernels.runtime.jit import inlined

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
def whole_draw(stream: Stream, index: int) -> float:
    words = words_of(stream, stream.block + index // IN_BLOCK)
    return refined(leading_bits(words, index % IN_BLOCK), stream, index)
