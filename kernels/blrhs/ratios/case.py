"""Counts with gaps, in both precisions."""

from itertools import product

import torch
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.cells.case import factorised
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, SERIES, STEPS, Case, Source, zeros

_DTYPES = torch.float64, torch.float32


def _observed(source: Source, dtype: torch.dtype, cells: int) -> tuple[Tensor, Tensor]:
    """The values, and the sizes. The first member is Poisson."""
    values = source.with_gaps(source.between(0.5, 900, cells).floor())
    values[:2] = torch.arange(2)
    sizes = source.between(0.1, 1, CHAINS)
    sizes[0] = 0
    return values.to(dtype), sizes


def dense_ratios(source: Source) -> list[Case]:
    """On a CPU the first shape is taken in tiles, and the second is not."""
    cases: list[Case] = []
    for dtype, (rows, columns) in product(_DTYPES, [(SERIES, ELEMENTS), (1, STEPS)]):
        # Mostly above one: terms of the score that cancel would magnify its rounding.
        left = source.between(0.3, 9, CHAINS, rows, 3).to(dtype)
        right = source.between(0.3, 9, CHAINS, 3, columns).to(dtype)
        values, sizes = _observed(source, dtype, rows * columns)
        sums = Ratios(0 * left, 0 * right, zeros(CHAINS))
        cases.append((values.view(1, rows, columns), left, right, sizes, True, sums))
    return cases


def sparse_ratios(source: Source) -> list[Case]:
    cases: list[Case] = []
    for dtype in _DTYPES:
        cells, left, right = factorised(source, dtype)
        values, sizes = _observed(source, dtype, ELEMENTS)
        sums = Ratios(0 * left, 0 * right, zeros(CHAINS))
        cases.append((cells, values, left, right, sizes, True, sums))
    return cases
