"""Many random blocks at once, for a CPU. Each is named by its element and its number."""

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.coarse import LEVELS
from gputensor.kernels.random.philox import Stream, later_element, words_of
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.neighbours import as_float32, load_eight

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
def midpoints(words: ndarray, start: int, place: int) -> Value:
    """The `leading_bits` at one place of eight blocks, plus a half, in float32."""
    word = load_eight(words[place >> uint64(1)], start)
    return as_float32(word >> 16 * int64(place & uint64(1)) & LEVELS - 1) + 0.5
