"""Constant tensors, made once for each device. A copy to a GPU waits for all its queued work."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


@lru_cache(maxsize=256)
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # or it could not take part in a later gradient
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """As `like.new_tensor(values)`, but shared between calls: never write to it."""
    return _constant(values, like.dtype, like.device)
