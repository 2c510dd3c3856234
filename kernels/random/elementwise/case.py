"""Each law, with parameters on both sides of its changes of method."""

from gputensor.kernels.random.elementwise.definition import BINOMIAL
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, Case, Source, zeros


def draw(source: Source) -> list[Case]:
    shape = CHAINS, ELEMENTS
    counts, chances = source.between(0.5, 1e5, *shape).floor(), source.between(1e-3, 1, *shape)
    return [(law, counts, chances, KEY, zeros(*shape)) for law in range(BINOMIAL + 1)]
