"""One draw of the Chinese restaurant table distribution."""

import math

from numba import int64, uint64

from gputensor.kernels.random.coarse import IN_BLOCK, LEVELS, leading_bits, refined
from gputensor.kernels.random.crt.definition import CRT_BLOCK_UNDECIDED, CRT_SINGLES
from gputensor.kernels.random.elementwise.scalar import binomial, floor
from gputensor.kernels.random.philox import Stream, after_blocks, uniform, words_of
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import own_registers

# Seating a customer singly takes only 16 bits here, so blocks pay off later than in torch.
SINGLES = 4 * CRT_SINGLES


@inlined
def blocks_for(customers: float) -> int:
    """The random blocks of those who are seated singly. The first of them needs no draw."""
    singles = min(customers, SINGLES) if customers > 1 else 1.0
    return uint64(int64(singles) + IN_BLOCK - 2) // uint64(IN_BLOCK)


@routine
def seat_singly(customers: float, concentration: float, stream: Stream) -> float:
    """The tables of the first SINGLES customers."""
    own_registers()
    tables, others = 1.0, int64(min(customers, SINGLES)) - 1
    for start in range(0, others, IN_BLOCK):
        words = words_of(stream, stream.block + start // IN_BLOCK)
        for index in range(start, min(start + IN_BLOCK, others)):
            leading, total = leading_bits(words, index - start), concentration + (index + 1)
            u = leading / LEVELS
            if u * total < concentration <= (u + 1 / LEVELS) * total:
                u = refined(leading, stream, index)
            tables += u * total < concentration
    return tables


@inlined
def _seat_block(
    start: float, stop: float, concentration: float, stream: Stream
) -> tuple[float, Stream]:
    low = concentration / (concentration + stop)
    band = low * (stop - start) / (concentration + start)
    log_outside_band = math.log1p(-band)
    position, undecided, opened = start - 1, 0.0, 0.0
    while True:
        u, stream = uniform(stream)
        position += 1 + floor(math.log(u) / log_outside_band)
        if not position < stop:
            break
        u, stream = uniform(stream)
        undecided += 1
        scaled = u * (stop - start) * (concentration + position)
        if scaled <= (stop - position) * (concentration + start):
            opened += 1
    plain, stream = binomial(stop - start - undecided, min(low / (1 - band), 1.0), stream)
    return opened + plain, stream


@routine
def seat_later(customers: float, concentration: float, stream: Stream) -> float:
    """The tables of those after the first SINGLES. stream: as `seat_singly` got it."""
    own_registers()
    tables, start, stream = 0.0, SINGLES, after_blocks(stream, int64(blocks_for(SINGLES)))
    while start < customers:
        length = (concentration + start) * math.sqrt(CRT_BLOCK_UNDECIDED / max(concentration, 1.0))
        stop = min(start + floor(length), customers)
        opened, stream = _seat_block(start, stop, concentration, stream)
        tables, start = tables + opened, stop
    return tables


@inlined
def crt(customers: float, concentration: float, stream: Stream) -> float:
    """It uses the stream up."""
    if not customers > 1:
        return customers
    tables = seat_singly(customers, concentration, stream)
    return tables + seat_later(customers, concentration, stream) if customers > SINGLES else tables
