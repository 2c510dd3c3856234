"""Large working arrays whose memory is quick to get."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# From this size on, NumPy asks Linux for huge pages.
_LARGE_BYTES = 2**22


def _large(make: Callable[..., np.ndarray], shape: Sequence[int], like: Tensor) -> Tensor | None:
    """Torch's own memory comes in small pages, whose faults take longer than a pass over it."""
    size = math.prod(shape) * like.itemsize
    if like.device.type != "cpu" or size < _LARGE_BYTES:
        return None
    return torch.from_numpy(make(size, np.uint8)).view(like.dtype).view(*shape)


def blank(shape: Sequence[int], like: Tensor) -> Tensor:
    """An uninitialised contiguous tensor, of the other's type and on its device."""
    large = _large(np.empty, shape, like)
    return like.new_empty(shape) if large is None else large


def blank_like(other: Tensor) -> Tensor:
    return blank(other.shape, other)


def zeros_like(other: Tensor) -> Tensor:
    """Contiguous. Fresh pages are zero already, so no pass is made over them."""
    large = _large(np.zeros, other.shape, other)
    return other.new_zeros(other.shape) if large is None else large
