"""Random draws that hold at extreme parameters. The leading axis is the chain or series.

Gamma, beta and Dirichlet draws are made in log space: at shape 1e-5 a gamma draw is about
exp(−1e5), which no float holds.
"""

import torch
from torch import Tensor

from gputensor.kernels.random.elementwise.definition import bessel as bessel
from gputensor.kernels.random.elementwise.definition import binomial as binomial
from gputensor.kernels.random.elementwise.definition import normal, poisson, uniform
from gputensor.kernels.random.gamma import definition as gammas
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable


def log_gamma(shape: Tensor, rng: Rng) -> Tensor:
    """ln G for G ~ Gamma(shape, 1). Shape 0 gives −inf."""
    return gammas.log_gamma(shape, uniform, rng)


def gamma(shape: Tensor, rate: Tensor | float, rng: Rng) -> Tensor:
    """Gamma draws, raised to MIN_POSITIVE where they are smaller, so that they can divide."""
    return (log_gamma(shape, rng).exp() / rate).clamp(min=MIN_POSITIVE)


def log_dirichlet(concentration: Tensor, rng: Rng) -> Tensor:
    """Logs of a Dirichlet draw over the last axis."""
    return log_gamma(concentration, rng).log_softmax(-1)


def dirichlet(concentration: Tensor, rng: Rng) -> Tensor:
    """A Dirichlet draw over the last axis."""
    return log_gamma(concentration, rng).softmax(-1)


def dirichlet_columns_(concentration: Tensor, rng: Rng) -> Tensor:
    """Dirichlet draws over the middle axis of three. It may overwrite its float64 argument."""
    return gammas.dirichlet_columns_(concentration, uniform, rng)


def log_beta(a: Tensor, b: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """ln B and ln(1 − B) for B ~ Beta(a, b), each precise where B rounds to 0 or 1."""
    a, b = torch.broadcast_tensors(a, b)
    logit = log_gamma(a, rng) - log_gamma(b, rng)
    return torch.nn.functional.logsigmoid(logit), torch.nn.functional.logsigmoid(-logit)


def positive_poisson(rate: Tensor, rng: Rng) -> Tensor:
    """Poisson draws given that they are at least 1: a first arrival, and those after it."""
    first_arrival = -torch.log1p((1 - uniform(rate, rng)) * torch.expm1(-rate))
    return 1 + poisson((rate - first_arrival).clamp(min=0), rng)


def negative_binomial(shape: Tensor, log_mean: Tensor, rng: Rng) -> Tensor:
    """Poisson draws whose rate is gamma with this shape and mean."""
    shape, log_mean = torch.broadcast_tensors(shape, log_mean)
    return poisson((log_gamma(shape, rng) - shape.log() + log_mean).exp(), rng)


def student_t(dof: Tensor, rng: Rng) -> Tensor:
    return normal(dof, rng) * (dof / 2 / log_gamma(dof / 2, rng).exp()).sqrt()


def index_below(count: Tensor, rng: Rng) -> Tensor:
    """Whole numbers from 0 to count − 1, all equally likely; 0 where count is 0."""
    return ((1 - uniform(count.double(), rng)) * count).long()


def categoricals(weights: Tensor, count: int, rng: Rng) -> Tensor:
    """[..., count]: indices into the last axis, drawn in proportion to its weights."""
    cumulative = repeatable.cumsum(weights, -1).contiguous()
    total = cumulative[..., -1:].expand(*weights.shape[:-1], count)
    return torch.searchsorted(cumulative, (uniform(total, rng) * total).contiguous())


def categorical(weights: Tensor, rng: Rng) -> Tensor:
    return categoricals(weights, 1, rng)[..., 0]


def split_counts(counts: Tensor, weights: Tensor, rng: Rng) -> Tensor:
    """Share counts [...] out in proportion to weights [..., category].

    Conditional binomials halve the categories again and again, so the cost does not depend on the
    counts.
    """
    categories = weights.shape[-1]
    padding = (1 << (categories - 1).bit_length()) - categories
    levels = [torch.nn.functional.pad(weights, (0, padding))]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1][..., ::2] + levels[-1][..., 1::2])
    # torch.binomial never returns from a NaN.
    shares = counts.nan_to_num()[..., None].expand(levels[-1].shape)
    for whole, halves in zip(levels[:0:-1], levels[-2::-1], strict=True):
        chance = torch.where(whole > 0, halves[..., ::2] / whole, 1.0).nan_to_num()
        left = torch.binomial(shares, chance, generator=rng.generator)
        shares = torch.stack([left, shares - left], -1).flatten(-2)
    return shares[..., :categories]
