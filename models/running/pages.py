"""Large working arrays whose memory is quick to get."""

import numpy as np
import torch
from torch import Tensor

# From this size on, NumPy asks Linux for huge pages.
_LARGE_BYTES = 2**22


def blank_like(other: Tensor) -> Tensor:
    """An uninitialised contiguous tensor.

    Torch's own memory comes in small pages, and a fault for each takes longer than a pass over it.
    """
    if other.device.type != "cpu" or other.nbytes < _LARGE_BYTES:
        return other.new_empty(other.shape)
    return torch.from_numpy(np.empty(other.nbytes, np.uint8)).view(other.dtype).view(other.shape)
