"""One draw of the Chinese restaurant table distribution."""

import math

from numba import float64, int64

from gputensor.kernels.random.crt.definition import CRT_BLOCK_DOUBTS, CRT_SINGLES
from gputensor.kernels.random.elementwise.scalar import binomial, floor
from gputensor.kernels.random.philox import Stream, after_blocks, uniform, uniform_pair
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors

# Seating a customer singly takes only a uniform here, so blocks pay off later than in torch.
_SINGLES = 4 * CRT_SINGLES


@inlined
def _seat_singly(
    customers: float, concentration: float, stream: Stream, lanes: int
) -> tuple[float, Stream]:
    """The first opens a table, and each pair of the others takes a block of the stream."""
    pairs, at_once, tables = int64(customers) >> 1, (lanes + 1) >> 1, 1
    for pair in range((pairs + at_once - 1) & -at_once):
        u, v = uniform_pair(stream, stream.block + pair)
        before = float64(2 * pair + 1)
        tables += (u * (concentration + before) < concentration) & (before < customers)
        before += 1
        tables += (v * (concentration + before) < concentration) & (before < customers)
    return float64(tables), after_blocks(stream, pairs)


@inlined
def _seat_block(
    start: float, stop: float, concentration: float, stream: Stream
) -> tuple[float, Stream]:
    low = concentration / (concentration + stop)
    band = low * (stop - start) / (concentration + start)
    log_outside_band = math.log1p(-band)
    place, doubtful, opened = start - 1, 0.0, 0.0
    while True:
        u, stream = uniform(stream)
        place += 1 + floor(math.log(u) / log_outside_band)
        if not place < stop:
            break
        u, stream = uniform(stream)
        doubtful += 1
        if u * (stop - start) * (concentration + place) <= (stop - place) * (concentration + start):
            opened += 1
    plain, stream = binomial(stop - start - doubtful, min(low / (1 - band), 1.0), stream)
    return opened + plain, stream


@routine
def _seat_in_blocks(customers: float, concentration: float, stream: Stream) -> tuple[float, Stream]:
    own_registers()
    tables, start = 0.0, _SINGLES
    while start < customers:
        length = (concentration + start) * math.sqrt(CRT_BLOCK_DOUBTS / max(concentration, 1.0))
        stop = min(start + floor(length), customers)
        opened, stream = _seat_block(start, stop, concentration, stream)
        tables, start = tables + opened, stop
    return tables, stream


@inlined
def crt(customers: float, concentration: float, stream: Stream, lanes: int) -> tuple[float, Stream]:
    """lanes: the launcher's. So many customers are seated at once, which changes no draw."""
    widest_vectors()
    if not customers > 1:
        return customers, stream
    tables, stream = _seat_singly(min(customers, _SINGLES), concentration, stream, lanes)
    if customers <= _SINGLES:
        return tables, stream
    later, stream = _seat_in_blocks(customers, concentration, stream)
    return tables + later, stream
