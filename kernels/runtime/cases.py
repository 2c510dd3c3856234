"""The makings of the small cases, on which two launches of an operation are compared.

No size is a multiple of a block, and the values should reach the kernel's main branches.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The arguments of one call.
Case = tuple[Any, ...]
KEY = 2**62 + 12345, 5, 7
CHAINS, SERIES, RANK, STEPS, ELEMENTS = 3, 5, 37, 9, 47


def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.zeros(shape, dtype=dtype, device="cpu")


class Source:
    """Arbitrary tensors on the CPU, the same on every run."""

    def __init__(self) -> None:
        self.random = np.random.default_rng(0)

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        """Evenly spread on the log scale."""
        return torch.from_numpy(np.exp(self.random.uniform(math.log(low), math.log(high), shape)))

    def below(self, bound: int, *shape: int) -> Tensor:
        return torch.from_numpy(self.random.integers(bound, size=shape))

    def with_gaps(self, values: Tensor) -> Tensor:
        return values.masked_fill(self.below(6, *values.shape) == 0, math.nan)
