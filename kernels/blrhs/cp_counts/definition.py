"""The expected counts of a CP factorisation, straight from each cell's indices.

It needs nothing prepared, and so no memory beyond the list of cells.
"""

import torch
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import to_ratios_
from gputensor.kernels.cells.definition import WEIGHTS_AT_ONCE
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.operation import operation


@operation(writes=["counts", "scores"])
def _fused_cp_counts(
    indices: Tensor,
    values: Tensor,
    factors: Tensor,
    sizes: Tensor,
    score: bool,
    counts: Tensor,
    scores: Tensor,
) -> None: ...


def add_cp_counts(
    indices: Tensor,
    values: Tensor,
    factors: Tensor,
    sizes: Tensor,
    counts: Tensor,
    *,
    score: bool,
    fused: bool,
) -> Tensor:
    """Add each cell's ratio times each component's product to its rows of `counts`.

    indices: [mode, cell], rows of `factors`. factors, counts: [batch, row, component].
    Returns the log score [batch], or zeros unless `score`. `ratios` defines both.
    """
    scores = torch.zeros_like(sizes)
    if fused and _fused_cp_counts.runs_on(factors.device):
        _fused_cp_counts(indices, values, factors, sizes, score, counts, scores)
        return scores
    size = max(WEIGHTS_AT_ONCE // (len(factors) * len(indices) * factors.shape[2]), 1)
    for rows, own in zip(indices.split(size, 1), values.split(size), strict=True):
        products = factors[:, rows].prod(1)
        ratios = products.sum(2)
        scores += to_ratios_(ratios, own, sizes, score=score)
        products *= ratios[..., None]
        for row in rows:
            repeatable.index_add_(counts, 1, row, products)
    return scores
