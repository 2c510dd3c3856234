"""One draw of the Chinese restaurant table distribution."""

import math

from gputensor.kernels.random.crt.definition import CRT_BLOCK_DOUBTS, CRT_SINGLES
from gputensor.kernels.random.elementwise.scalar import binomial, floor
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.jit import inlined, scalar

# Seating a customer singly takes one division here, so blocks pay off later than in torch.
_SINGLES = 4 * CRT_SINGLES


@inlined
def _seat_singly(customers: float, concentration: float, stream: Stream) -> tuple[float, Stream]:
    """One uniform for each table: the next opens when the chance of none so far falls below it."""
    tables, place, none_so_far = 1.0, 1.0, 1.0
    u, stream = uniform(stream)
    while place < customers:
        none_so_far *= place / (concentration + place)
        if none_so_far < u:
            tables, none_so_far = tables + 1, 1.0
            u, stream = uniform(stream)
        place += 1
    return tables, stream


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


@scalar
def crt(customers: float, concentration: float, stream: Stream) -> tuple[float, Stream]:
    if customers <= 1:
        return customers, stream
    tables, stream = _seat_singly(min(customers, _SINGLES), concentration, stream)
    start = _SINGLES
    while start < customers:
        length = (concentration + start) * math.sqrt(CRT_BLOCK_DOUBTS / max(concentration, 1.0))
        stop = min(start + floor(length), customers)
        opened, stream = _seat_block(start, stop, concentration, stream)
        tables, start = tables + opened, stop
    return tables, stream
