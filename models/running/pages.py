"""Large working arrays whose memory is quick to get."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# From this size on, NumPy asks Linux for huge pages.
_LARGE_BYTES = 2**22


def blank(shape: Sequence[int], like: Tensor) -> Tensor:
    """An uninitialised contiguous tensor, of the other's type and on its device.

    Torch's own memory comes in small pages, and a fault for each takes longer than a pass over it.
    """
    size = math.prod(shape) * like.itemsize
    if like.device.type != "cpu" or size < _LARGE_BYTES:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(*shape)


def blank_like(other: Tensor) -> Tensor:
    return blank(other.shape, other)
