"""Counts that are drawn token by token, and counts that take binomials."""

from gputensor.kernels.cells.case import factorised
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.runtime.cases import ELEMENTS, KEY, Case, Source


def allocate(source: Source) -> list[Case]:
    cells, loadings, factors = factorised(source)
    counts = source.between(0.5, 900, 1, ELEMENTS).floor()
    return [(cells, counts, loadings, factors, Tally(0 * loadings, 0 * factors), KEY)]
