"""The filters' scale, ln(1 + y / SHIFT): linear near zero, and logarithmic for large counts."""

import torch
from torch import Tensor

SHIFT = 2.0
# Keeps a division by an empty sum finite.
TINY = 1e-12


def compress(counts: Tensor) -> Tensor:
    return (counts / SHIFT).log1p()


def expand(values: Tensor) -> Tensor:
    return SHIFT * values.expm1()


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """The values of counts that are multiplied by the factors."""
    return (values.expm1() * factors).log1p()


def derivative(values: Tensor) -> Tensor:
    """The change of a value for each unit of the logarithm of its count, from 0 to 1."""
    return -torch.expm1(-values)


def poisson_variance(rate: Tensor) -> Tensor:
    """Of a Poisson count's value, to within a tenth. rate: its mean over SHIFT."""
    return rate / (1 + rate).square() / SHIFT * (1 - 0.2 / (1 + rate))


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the last axis, which is kept. It is 0 where there is no weight."""
    return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + TINY)
