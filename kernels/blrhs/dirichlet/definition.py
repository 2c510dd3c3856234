"""What an epoch needs of each entry of the tables. A column of entries is one Dirichlet.

On a CPU, torch's ψ and ln Γ use no vectors, and each of the dozen operations here has a fixed cost.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Dirichlets(NamedTuple):
    """All but `column` are float64."""

    entries: Array  # τ: [batch, entry]
    prior: Array  # α, likewise
    column: Array  # [entry]
    sum_digammas: Array  # ψ(Σ τ): [batch, column]
    log_sizes: Array  # the log of the number of a column's entries: [column]


@operation(writes=["geometric", "terms"])
def _fused_geometric_means(
    dirichlets: Dirichlets, floor: float, score: bool, geometric: Tensor, terms: Tensor
) -> None:
    """terms: [batch, entry], which are written only if `score`."""


def geometric_means(
    dirichlets: Dirichlets, floor: float, *, score: bool, fused: bool
) -> tuple[Tensor, Tensor | None]:
    """exp E ln θ times the column's size, and at least exp(floor): [batch, entry].

    If `score`, also the entries' part of KL(q ‖ prior): Σ (τ − α) E ln θ − ln Γ(τ).
    """
    entries, prior = dirichlets.entries, dirichlets.prior
    if fused and _fused_geometric_means.runs_on(entries.device):
        geometric, terms = entries.new_empty(entries.shape), entries.new_empty(entries.shape)
        _fused_geometric_means(dirichlets, floor, score, geometric, terms)
        return geometric, terms.sum(1) if score else None
    logs = entries.digamma() - dirichlets.sum_digammas[:, dirichlets.column]
    geometric = torch.exp((logs + dirichlets.log_sizes[dirichlets.column]).clamp(min=floor))
    if not score:
        return geometric, None
    return geometric, ((entries - prior) * logs - entries.lgamma()).sum(1)
