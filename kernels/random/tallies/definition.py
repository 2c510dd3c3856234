"""Sums by label, and how often two steps share one."""

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.operation import operation


@operation(writes=["counts"])
def _fused_disagreements(labels: Tensor, counts: Tensor) -> None:
    """counts: [time, series, time]."""


def add_up(index: Tensor, amounts: Tensor, size: int) -> Tensor:
    """Sums of `amounts` by `index`, along the last axis."""
    totals = torch.zeros(*index.shape[:-1], size, dtype=torch.float64, device=index.device)
    add = repeatable.scatter_add_ if amounts.is_floating_point() else Tensor.scatter_add_
    return add(totals, -1, index.long(), amounts.double().expand(index.shape))


def count_disagreements(labels: Tensor, *, fused: bool) -> Tensor:
    """[series, time, time]: in how many chains two labels [chain, series, time] differ."""
    _, series, times = labels.shape
    counts = labels.new_zeros(times, series, times).transpose(0, 1)
    if fused and _fused_disagreements.runs_on(labels.device):
        _fused_disagreements(labels, counts.transpose(0, 1))
        return counts
    for some in labels.split(max(2**24 // counts.numel(), 1)):
        counts += (some[..., None] != some[:, :, None]).sum(0, dtype=counts.dtype)
    return counts
