"""Shapes far below and above one, and shares of very different sizes."""

from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, Case, Source


def log_gamma(source: Source) -> list[Case]:
    return [(source.between(1e-4, 1e4, CHAINS, ELEMENTS), KEY)]


def softmax(source: Source) -> list[Case]:
    return [
        (source.between(1e-9, 1, CHAINS, *shape).log(),) for shape in ((4, ELEMENTS), (ELEMENTS, 2))
    ]
