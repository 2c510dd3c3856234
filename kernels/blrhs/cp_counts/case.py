"""Cells of three modes, in both precisions. The first member is Poisson."""

import torch

from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, Case, Source, zeros


def cp_counts(source: Source) -> list[Case]:
    indices = source.between(1, 4, 3, ELEMENTS).long() - 1 + 3 * torch.arange(3)[:, None]
    values, factors = source.between(0.5, 9, ELEMENTS).floor(), source.between(1, 3, CHAINS, 9, 4)
    sizes = source.between(0.1, 1, CHAINS)
    sizes[0] = 0
    return [
        (
            indices,
            values.to(dtype),
            factors.to(dtype),
            sizes,
            True,
            0 * factors.to(dtype),
            zeros(CHAINS),
        )
        for dtype in (torch.float64, torch.float32)
    ]
