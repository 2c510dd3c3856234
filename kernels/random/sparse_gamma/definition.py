"""Dirichlet draws from counts, most of which are zero. The leading axis is the chain."""

from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Key, Rng, as_rows
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.operation import operation

# For fewer numbers in a chain, one more kernel to compile would cost more than it saves.
_LEAST_SIZE = 4096


@operation(writes=["counts"])
def _fused_sparse_gamma(counts: Tensor, prior: float, key: Key) -> None:
    """Replace whole numbers [row, element] by Gamma(prior + count) draws. The prior is below 1."""


def _suits(prior: float, rows: int, columns: int) -> bool:
    """If a column's priors add up to 1 or more, its draws will not all underflow without logs."""
    return prior < 1 <= prior * rows and rows * columns >= _LEAST_SIZE


def dirichlet_from_counts_(counts: Tensor, prior: Tensor | float, rng: Rng) -> Tensor:
    """Dirichlet(prior + counts) over the middle axis of three. It may overwrite the counts."""
    if (
        not isinstance(prior, Tensor)
        and _suits(prior, *counts.shape[1:])
        and rng.fuses(_fused_sparse_gamma)
    ):
        gammas = counts.contiguous()
        _fused_sparse_gamma(as_rows(gammas), prior, rng.next_key())
        return gammas.mul_(1 / repeatable.steady_sum(gammas, 1))
    return draws.dirichlet_columns_(counts.add_(prior), rng)
