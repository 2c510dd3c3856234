"""Share the counts of a list of cells out among the components of a Poisson factorisation.

In a cell (v, t), component k has the weight loadings[v, k] factors[t, k]. That costs cells ×
components, and keeps nothing of that size.
"""

from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.cells.definition import Cells, weights_in_pieces
from gputensor.kernels.random.draws import split_counts
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Tally(NamedTuple):
    """Allocated counts, summed over time and over features."""

    by_feature: Array  # [chain, feature, component]
    by_step: Array  # [chain, time, component]


@operation(writes=["tally"])
def _fused_allocate(
    cells: Cells, counts: Tensor, loadings: Tensor, factors: Tensor, tally: Tally, key: Key
) -> None: ...


def allocate(
    cells: Cells, counts: Tensor, loadings: Tensor, factors: Tensor, tally: Tally, rng: Rng
) -> None:
    """Split each count over the components by a multinomial draw, and add the shares to `tally`.

    counts: [chain, cell], or [1, cell] if all chains have the same.
    """
    if rng.fuses(_fused_allocate):
        _fused_allocate(cells, counts, loadings, factors, tally, rng.next_key())
        return
    for some, weights in weights_in_pieces(cells, loadings, factors):
        shares = split_counts(counts[:, some], weights, rng)
        tally.by_feature.index_add_(1, cells.feature[some], shares)
        tally.by_step.index_add_(1, cells.step[some], shares)
