"""The rates of a list of cells: (v, t) has Σₖ loadings[v, k] factors[t, k].

That costs cells × components, and keeps nothing of that size.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

# The torch definitions hold about this many weights at a time.
WEIGHTS_AT_ONCE = 2**21


class Cells(NamedTuple):
    """Positions in a [feature, time] matrix, as two [cell] int64 tensors, in order of feature."""

    feature: Array
    step: Array


@operation(writes=["rates"])
def _fused_cell_rates(cells: Cells, loadings: Tensor, factors: Tensor, rates: Tensor) -> None: ...


def weights_in_pieces(
    cells: Cells, loadings: Tensor, factors: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield (some cells, their weights [chain, cell, component])."""
    size = max(1, WEIGHTS_AT_ONCE // (len(loadings) * loadings.shape[2]))
    for start in range(0, len(cells.step), size):
        some = slice(start, start + size)
        yield some, loadings[:, cells.feature[some]] * factors[:, cells.step[some]]


def cell_rates(cells: Cells, loadings: Tensor, factors: Tensor, *, fused: bool) -> Tensor:
    """[chain, cell], from loadings [chain, feature, component] and factors [chain, time, …]."""
    rates = loadings.new_empty(len(loadings), len(cells.step))
    if fused and _fused_cell_rates.runs_on(rates.device):
        _fused_cell_rates(cells, loadings, factors, rates)
    else:
        for some, weights in weights_in_pieces(cells, loadings, factors):
            rates[:, some] = weights.sum(-1)
    return rates
