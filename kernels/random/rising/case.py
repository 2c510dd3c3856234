"""Values on both sides of where the series starts, twice for each row of counts."""

from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, Case, Source


def log_rising(source: Source) -> list[Case]:
    values = source.between(1e-6, 1e3, 2 * CHAINS, ELEMENTS)
    return [(values, source.between(1, 900, CHAINS, ELEMENTS).floor())]
