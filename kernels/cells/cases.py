"""Some cells of a factorised matrix, in both precisions."""

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.runtime.cases import (
    CHAINS,
    ELEMENTS,
    RANK,
    SERIES,
    STEPS,
    Case,
    Source,
    zeros,
)


def factorised(source: Source, dtype: torch.dtype = torch.float64) -> tuple[Cells, Tensor, Tensor]:
    """ELEMENTS cells, the loadings and the factors."""
    cells = Cells(source.below(SERIES, ELEMENTS).sort().values, source.below(STEPS, ELEMENTS))
    loadings = source.between(1e-3, 1, CHAINS, SERIES, RANK)
    factors = source.between(1e-3, 1, CHAINS, STEPS, RANK)
    return cells, loadings.to(dtype), factors.to(dtype)


def cell_rates(source: Source) -> list[Case]:
    return [
        (*factorised(source, dtype), zeros(CHAINS, ELEMENTS, dtype=dtype))
        for dtype in (torch.float64, torch.float32)
    ]
