"""Sums by label, and how often two steps share one."""

import torch
from torch import Tensor


def add_up(index: Tensor, amounts: Tensor, size: int) -> Tensor:
    """Sums of `amounts` by `index`, along the last axis."""
    totals = torch.zeros(*index.shape[:-1], size, dtype=torch.float64, device=index.device)
    return totals.scatter_add_(-1, index.long(), amounts.double().expand(index.shape))


def count_disagreements(labels: Tensor, *, fused: bool) -> Tensor:
    """[series, time, time]: in how many chains two labels [chain, series, time] differ."""
    _, series, times = labels.shape
    counts = labels.new_zeros(series, times, times)
    if fused:
        from gputensor.kernels.cpu.tallies import launch

        launch(labels, counts)
        return counts
    for some in labels.split(max(2**24 // counts.numel(), 1)):
        counts += (some[..., None] != some[:, :, None]).sum(0, dtype=counts.dtype)
    return counts
