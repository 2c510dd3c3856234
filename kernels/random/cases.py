"""Small cases of the random operations."""

import torch

from gputensor.kernels.random.elementwise.definition import BINOMIAL
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, Case, Source, zeros


def crt(source: Source) -> list[Case]:
    """Few customers, who are seated singly, and many, who come in blocks."""
    shape = CHAINS, ELEMENTS
    customers = source.between(0.5, 1e5, *shape).floor()
    return [(customers, source.between(0.05, 50, *shape), KEY, zeros(*shape))]


def draw(source: Source) -> list[Case]:
    """Each distribution, with parameters on both sides of its changes of method."""
    shape = CHAINS, ELEMENTS
    counts, chances = source.between(0.5, 1e5, *shape).floor(), source.between(1e-3, 1, *shape)
    return [(kind, counts, chances, KEY, zeros(*shape)) for kind in range(BINOMIAL + 1)]


def log_gamma(source: Source) -> list[Case]:
    """Shapes far below and above one."""
    return [(source.between(1e-4, 1e4, CHAINS, ELEMENTS), KEY)]


def softmax(source: Source) -> list[Case]:
    """Shares of very different sizes."""
    shapes = (4, ELEMENTS), (ELEMENTS, 2)
    return [(source.between(1e-9, 1, CHAINS, *shape).log(),) for shape in shapes]


def log_rising(source: Source) -> list[Case]:
    """Values on both sides of where the series starts, twice for each row of counts."""
    values = source.between(1e-6, 1e3, 2 * CHAINS, ELEMENTS)
    return [(values, source.between(1, 900, CHAINS, ELEMENTS).floor())]


def sparse_gamma(source: Source) -> list[Case]:
    """Mostly zeros, under a small prior and under one whose attempts often fail."""
    counts = source.between(1e-9, 1e4, CHAINS, ELEMENTS).floor()
    return [(counts, prior, KEY) for prior in (0.1, 0.9)]


def disagreements(source: Source) -> list[Case]:
    """Three labels on seven steps of two series."""
    return [(source.below(3, CHAINS, 2, 7).int(), zeros(7, 2, 7, dtype=torch.int32))]
