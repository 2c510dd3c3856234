"""Digamma, trigamma and its inverse, and the pieces of a stable log pmf, batched in torch.

Iteration counts are fixed, so nothing here reads a value back from the device.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.special import series


class Polygamma(NamedTuple):
    gap: Tensor  # ψ(x) − ln x, which keeps its precision where ψ(x) and ln x nearly agree
    trigamma: Tensor
    tetragamma: Tensor


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = torch.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@cache
def _tables(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The shifts that take x to the series, and the three series' coefficients, lowest first."""
    with torch.inference_mode(False):
        rows = [series.DIGAMMA, series.TRIGAMMA, series.TETRAGAMMA]
        coefficients = torch.tensor(rows, dtype=dtype, device=device).flip(1).T
        return torch.arange(series.START, dtype=dtype, device=device), coefficients


def polygamma(x: Tensor) -> Polygamma:
    """ψ(x) − ln x, ψ′(x) and ψ″(x) for x > 0; torch's own trigamma is good to 5e-10 only."""
    shifts, coefficients = _tables(x.device, x.dtype)
    steps, inverse = (x[..., None] + shifts).reciprocal(), (x + series.START).reciprocal()
    square, squares = inverse * inverse, steps * steps
    # One product for all terms: a filter's step is bound by its number of operations.
    powers = square[..., None].expand(*x.shape, len(coefficients)).cumprod(-1)
    gap, first, second = (powers @ coefficients).unbind(-1)
    return Polygamma(
        torch.log1p(series.START / x) - (0.5 * inverse + gap + steps.sum(-1)),
        inverse * (1 + 0.5 * inverse + first) + squares.sum(-1),
        -square * (1 + inverse + second) - 2 * (squares * steps).sum(-1),
    )


def digamma(x: Tensor) -> Tensor:
    """ψ(x) for x > 0."""
    return torch.special.digamma(x)


def trigamma(x: Tensor) -> Tensor:
    """ψ′(x) for x > 0."""
    return polygamma(x).trigamma


def softplus(x: Tensor) -> Tensor:
    """ln(1 + eˣ); torch's own switches to x at 20, an error of 2e-9."""
    return torch.logaddexp(x, torch.zeros_like(x))


def rescale(x: Tensor, step: Tensor) -> Tensor:
    """Take a Newton step in ln x: x·exp(step) to first order, damped and always positive."""
    return torch.where(step > 0, x * (1 + step), x / (1 + step.abs()))


def guess_inverse_digamma(y: Tensor) -> Tensor:
    """Exact in both limits: eʸ + ½ above and −1/y below."""
    return 1 / softplus(-y)


def guess_inverse_trigamma(y: Tensor) -> Tensor:
    """Exact in both limits: 1/y + ½ for small y and 1/√y for large."""
    return (1 + y).sqrt() / y


def inverse_trigamma(y: Tensor) -> Tensor:
    """The x > 0 with ψ′(x) = y, by Newton's method on the nearly linear 1/ψ′."""
    x = guess_inverse_trigamma(y)
    for _ in range(4):
        at = polygamma(x)
        x = x + at.trigamma * (1 - at.trigamma / y) / at.tetragamma
    return x


def stirling_error(x: Tensor) -> Tensor:
    """ln Γ(x + 1) less Stirling's approximation to it, for x > 0."""
    direct = torch.lgamma(x + 1) - (x + 0.5) * x.log() + x - 0.5 * math.log(2 * math.pi)
    return torch.where(x < series.START, direct, _polynomial(series.STIRLING, x**-2) / x)
