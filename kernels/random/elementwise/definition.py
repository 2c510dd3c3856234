"""Uniform, normal, Poisson, binomial and Bessel draws. The leading axis is the chain or series."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.random.limits import MAX_COUNT
from gputensor.kernels.random.rng import Key, Rng, as_rows
from gputensor.kernels.runtime.operation import operation

# torch.poisson loses accuracy at large rates. From here on a skew-corrected normal takes over,
# whose cdf is off by about 1/rate.
_NORMAL_FROM = 2.0**24
# Above this, torch.poisson on CUDA is a plain normal, whose cdf is off by a thousandth.
_NORMAL_FROM_ON_CUDA = 4000.0

UNIFORM, NORMAL, POISSON, BESSEL, BINOMIAL = range(5)


def _noise(sampler: Callable[..., Tensor], like: Tensor, rng: Rng) -> Tensor:
    return sampler(like.shape, dtype=like.dtype, device=like.device, generator=rng.generator)


@operation(writes=["out"])
def _fused_draw(distribution: int, first: Tensor, second: Tensor, key: Key, out: Tensor) -> None:
    """The tensors are [row, element]. Parameters that the distribution lacks are not read."""


def _draw(distribution: int, like: Tensor, rng: Rng, *parameters: Tensor) -> Tensor:
    out = as_rows(like.new_empty(like.shape, dtype=torch.float64))
    given = [as_rows(one).double() for one in parameters] or [out.new_empty(0, 0)]
    _fused_draw(distribution, given[0], given[-1], rng.next_key(), out)
    return out.view(like.shape).to(like.dtype)


def uniform(like: Tensor, rng: Rng) -> Tensor:
    """Uniform draws above 0 and up to 1, with the shape, type and device of `like`."""
    if rng.fuses(_fused_draw):
        return _draw(UNIFORM, like, rng)
    return 1 - _noise(torch.rand, like, rng)


def normal(like: Tensor, rng: Rng) -> Tensor:
    """Standard normal draws with the shape, type and device of `like`."""
    return _draw(NORMAL, like, rng) if rng.fuses(_fused_draw) else _noise(torch.randn, like, rng)


def poisson(rate: Tensor, rng: Rng) -> Tensor:
    """Poisson draws, as whole numbers of the type of `rate`. Rates are capped at 2⁵³."""
    if rng.fuses(_fused_draw):
        return _draw(POISSON, rate, rng, rate)
    exact = rate.double().clamp(max=MAX_COUNT)
    bound = _NORMAL_FROM_ON_CUDA if rate.device.type == "cuda" else _NORMAL_FROM
    small = torch.poisson(exact.nan_to_num().clamp(max=bound), generator=rng.generator)
    z = normal(exact, rng)
    large = (exact + (exact.sqrt() * z + (z * z - 1) / 6)).round()
    return torch.where(exact < bound, small, large).to(rate.dtype)


def binomial(trials: Tensor, chance: Tensor, rng: Rng) -> Tensor:
    """Binomial draws. The two arguments are of one shape."""
    if rng.fuses(_fused_draw):
        return _draw(BINOMIAL, trials, rng, trials, chance)
    return torch.binomial(trials, chance, generator=rng.generator)


def bessel(root: Tensor, rng: Rng) -> Tensor:
    """Draws of n ≥ 1 with P(n) ∝ root²ⁿ / (n! (n − 1)!).

    That is a product of two Poisson pmfs, at n − 1 and at n: one proposes, and the other accepts.
    """
    if rng.fuses(_fused_draw):
        return _draw(BESSEL, root, rng, root)
    mode = root.floor().clamp(min=1)
    counts = torch.where(root <= MAX_COUNT, 0.0, math.nan).to(root.dtype)
    while (waiting := counts == 0).any():  # a host read
        proposal = 1 + poisson(root, rng)
        log_power = torch.xlogy(proposal - mode, root)
        log_ratio = log_power - (proposal + 1).lgamma() + (mode + 1).lgamma()
        counts = torch.where(waiting & (uniform(root, rng).log() <= log_ratio), proposal, counts)
    return counts
