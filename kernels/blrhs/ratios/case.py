"""Counts with gaps, in both precisions."""

import torch
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.cells.case import factorised
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, Case, Source, zeros

_DTYPES = torch.float64, torch.float32


def _observed(source: Source, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The values, and the sizes. The first member is Poisson."""
    values = source.with_gaps(source.between(0.5, 900, ELEMENTS).floor())
    values[:2] = torch.arange(2)
    sizes = source.between(0.1, 1, CHAINS)
    sizes[0] = 0
    return values.to(dtype), sizes


def dense_ratios(source: Source) -> list[Case]:
    # Mostly above one: terms of the score that cancel would magnify its rounding.
    model = source.between(0.1, 900, CHAINS, ELEMENTS)
    return [(model.to(dtype), *_observed(source, dtype), True, zeros(CHAINS)) for dtype in _DTYPES]


def sparse_ratios(source: Source) -> list[Case]:
    cases: list[Case] = []
    for dtype in _DTYPES:
        cells, left, right = factorised(source, dtype)
        values, sizes = _observed(source, dtype)
        sums = Ratios(0 * left, 0 * right, zeros(CHAINS))
        cases.append((cells, values, left, right, sizes, True, sums))
    return cases
