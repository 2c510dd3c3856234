"""Poisson factorisation on a list of cells: their rates, and their counts' shares by component.

A cell (v, t) has the rate Σₖ loadings[v, k] factors[t, k]. Both operations cost cells × components,
and keep nothing of that size.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.random.multinomial import split_counts
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

# The torch definitions hold about this many weights at a time.
WEIGHTS_AT_ONCE = 2**21


class Cells(NamedTuple):
    """Places in a [feature, time] matrix, as two [cell] int64 tensors, in order of feature."""

    feature: Array
    step: Array


class Tally(NamedTuple):
    """Allocated counts, summed over time and over features."""

    by_feature: Array  # [chain, feature, component]
    by_step: Array  # [chain, time, component]


@operation(writes=["rates"])
def _fused_cell_rates(cells: Cells, loadings: Tensor, factors: Tensor, rates: Tensor) -> None: ...


@operation(writes=["tally"])
def _fused_allocate(
    cells: Cells, counts: Tensor, loadings: Tensor, factors: Tensor, tally: Tally, key: Key
) -> None: ...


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
