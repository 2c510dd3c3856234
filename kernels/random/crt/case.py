"""Few customers, who are seated singly, and many, who come in blocks."""

from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, Case, Source, zeros


def crt(source: Source) -> list[Case]:
    shape = CHAINS, ELEMENTS
    customers = source.between(0.5, 1e5, *shape).floor()
    return [(customers, source.between(0.05, 50, *shape), KEY, zeros(*shape))]
