"""Gamma draws in log space, and Dirichlet draws from them. The leading axis is the chain."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.random.rng import Key, Rng, as_rows
from gputensor.kernels.runtime.operation import operation

# The uniform draw is an argument, because the folder that defines it builds on this one.
Uniform = Callable[[Tensor, Rng], Tensor]


@operation(writes=["values"])
def _fused_log_gamma(values: Tensor, key: Key) -> None:
    """Replace shapes [row, element] by their draws."""


@operation(writes=["logs"])
def _fused_softmax(logs: Tensor) -> None:
    """Over the middle axis of three. torch's would round differently on other threads."""


def _log_gamma_(values: Tensor, rng: Rng) -> Tensor:
    _fused_log_gamma(as_rows(values), rng.next_key())
    return values


def log_gamma(shape: Tensor, uniform: Uniform, rng: Rng) -> Tensor:
    """ln G for G ~ Gamma(shape, 1), as ln Gamma(shape + 1) + ln U / shape. Shape 0 gives −inf."""
    if rng.fuses(_fused_log_gamma):
        logs = shape.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        return _log_gamma_(logs, rng).to(shape.dtype)
    boosted = torch._standard_gamma(shape + 1, generator=rng.generator)  # noqa: SLF001
    return torch.where(shape == 0, -math.inf, boosted.log() + uniform(shape, rng).log() / shape)


def dirichlet_columns_(concentration: Tensor, uniform: Uniform, rng: Rng) -> Tensor:
    """Dirichlet draws over the middle axis of three. It may overwrite its float64 argument."""
    if not (rng.fuses(_fused_log_gamma) and rng.fuses(_fused_softmax)):
        return log_gamma(concentration, uniform, rng).softmax(1)
    shares = _log_gamma_(concentration.contiguous(), rng)
    _fused_softmax(shares)
    return shares
