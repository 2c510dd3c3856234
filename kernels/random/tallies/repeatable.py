"""Sums that round in the same way on every run. On CUDA, some of torch's own do not.

There `index_add_`, `scatter_add_` and `bincount` add in the order in which threads arrive, and so
does the `cumsum` of one row. `index_put_` sorts its indices first. Whole numbers need none of this.
"""

import torch
from torch import Tensor

_LONGEST_CUMSUM, _STRETCHES = 64, 8


def _may_vary(values: Tensor) -> bool:
    return values.device.type == "cuda" and values.is_floating_point()


def index_add_(totals: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    if not _may_vary(values):
        return totals.index_add_(axis, index, values)
    if totals.shape[axis] == 1:  # `index_put_` adds the terms of one total one after another
        return totals.add_(values.sum(axis, keepdim=True))
    totals.movedim(axis, 0).index_put_((index.long(),), values.movedim(axis, 0), accumulate=True)
    return totals


def scatter_add_(totals: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """index and values have one shape."""
    if not _may_vary(values):
        return totals.scatter_add_(axis, index, values)
    ranges = [torch.arange(size, device=index.device) for size in index.shape]
    positions = list(torch.meshgrid(ranges, indexing="ij"))
    positions[axis] = index
    return totals.index_put_(tuple(positions), values, accumulate=True)


def bincount(index: Tensor, weights: Tensor) -> Tensor:
    """It reads the largest index on the host."""
    return index_add_(weights.new_zeros(len(index.bincount())), 0, index, weights)


def cumsum(values: Tensor, axis: int) -> Tensor:
    if _may_vary(values) and values.numel() == values.shape[axis]:
        return values.expand(2, *values.shape).cumsum(axis % values.ndim + 1)[0]
    return values.cumsum(axis)


def cumsum_(values: Tensor, axis: int) -> Tensor:
    """It may overwrite the values."""
    return cumsum(values, axis) if _may_vary(values) else values.cumsum_(axis)


def steady_sum(values: Tensor, axis: int) -> Tensor:
    """With the axis kept. On a CPU, `sum` rounds by the number of threads, and `cumsum` does not.

    On CUDA that would give one thread a whole column.
    """
    if values.device.type == "cuda":
        return values.sum(axis, keepdim=True)
    length = values.shape[axis]
    if length <= _LONGEST_CUMSUM:
        return values.cumsum(axis).narrow(axis, -1, 1)
    # Whole stretches are added elementwise first, which is quicker and takes less memory.
    first, *others = values.split(-(-length // _STRETCHES), axis)
    total = first.clone()
    for stretch in others:
        total.narrow(axis, 0, stretch.shape[axis]).add_(stretch)
    return total.cumsum_(axis).narrow(axis, -1, 1)
