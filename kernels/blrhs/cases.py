"""Small cases of BLRHS's operations."""

from itertools import product

import torch
from torch import Tensor

from gputensor.kernels.blrhs.dirichlet.definition import Dirichlets
from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.cells.cases import factorised
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, SERIES, STEPS, Case, Source, zeros

_COLUMNS = 3
_DTYPES = torch.float64, torch.float32


def _sizes(source: Source) -> Tensor:
    """The first member is Poisson."""
    sizes = source.between(0.1, 1, CHAINS)
    sizes[0] = 0
    return sizes


def cp_counts(source: Source) -> list[Case]:
    """Cells of three modes, in both precisions."""
    indices = source.between(1, 4, 3, ELEMENTS).long() - 1 + 3 * torch.arange(3)[:, None]
    values, factors = source.between(0.5, 9, ELEMENTS).floor(), source.between(1, 3, CHAINS, 9, 4)
    sizes = _sizes(source)
    typed = [(values.to(dtype), factors.to(dtype)) for dtype in _DTYPES]
    return [(indices, y, tables, sizes, True, 0 * tables, zeros(CHAINS)) for y, tables in typed]


def geometric_means(source: Source) -> list[Case]:
    """Entries on both sides of where the series start, and of the floor."""
    prior = source.between(1e-3, 1, CHAINS, ELEMENTS)
    entries = prior + source.between(1e-2, 900, CHAINS, ELEMENTS)
    column = torch.arange(ELEMENTS, device="cpu") % _COLUMNS
    by_column = source.between(8, 10, CHAINS, _COLUMNS), source.between(1, 3, _COLUMNS)
    dirichlets = Dirichlets(entries, prior, column, *by_column)
    return [(dirichlets, -20.0, True, zeros(CHAINS, ELEMENTS), zeros(CHAINS, ELEMENTS))]


def _observed(source: Source, dtype: torch.dtype, cells: int) -> tuple[Tensor, Tensor]:
    """The values, and the sizes."""
    values = source.with_gaps(source.between(0.5, 900, cells).floor())
    values[:2] = torch.arange(2)
    return values.to(dtype), _sizes(source)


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
