"""Mostly zeros, under a small prior and under one whose attempts often fail."""

from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, Case, Source


def sparse_gamma(source: Source) -> list[Case]:
    counts = source.between(1e-9, 1e4, CHAINS, ELEMENTS).floor()
    return [(counts, prior, KEY) for prior in (0.1, 0.9)]
