"""Poisson and negative binomial counts as one family, with its conjugate prior.

`size` is the negative binomial's r: the variance is mean + mean²/r, and an infinite size is the
Poisson distribution. There the prior of the mean is Gamma(shape, rate). At a finite size,
mean/(mean + r) has the beta prior of `_beta_prior`, which has the same expected mean and tends to
that gamma.
"""

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.rng import Rng

# A learnt dispersion 1/r is at most this.
MAX_DISPERSION = 20.0


def least_dispersion(mean: Tensor) -> Tensor:
    """And it is at least this, at which the variance is 0.1% above Poisson's."""
    return (1e-3 / (mean + 1)).clamp(min=1e-9)


def _finite(size: Tensor) -> Tensor:
    return size.nan_to_num(posinf=1.0)


def natural(log_mean: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the offset in ln p(y) = y·slope − offset + `log_base`(y)."""
    log_odds = log_mean - _finite(size).log()
    # Torch's logaddexp rounds by an element's position in the batch, and exp and log1p do not.
    rest = (-log_odds.abs()).exp().log1p()
    return (
        torch.where(size.isinf(), log_mean, log_odds.clamp(max=0) - rest),
        torch.where(size.isinf(), log_mean.exp(), _finite(size) * (log_odds.clamp(min=0) + rest)),
    )


def log_base(count: Tensor, size: Tensor) -> Tensor:
    rising = (count + _finite(size)).lgamma() - _finite(size).lgamma()
    return torch.where(size.isinf(), 0.0, rising) - (count + 1).lgamma()


def log_pmf(count: Tensor, log_mean: Tensor, size: Tensor) -> Tensor:
    """Its absolute error is about 10⁻¹⁵ (count + size), for a finite size."""
    slope, offset = natural(log_mean, size)
    return count * slope - offset + log_base(count, size)


def sample_counts(log_mean: Tensor, size: Tensor, rng: Rng) -> Tensor:
    shape = _finite(size).expand_as(log_mean)
    noise = torch.where(size.isinf(), 0.0, draws.log_gamma(shape, rng) - shape.log())
    return draws.poisson((log_mean + noise).exp(), rng)


def _beta_prior(shape: Tensor, rate: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    return shape + shape * shape / (rate * size), 1 + shape + rate * size


def log_evidence(rows: Tensor, total: Tensor, shape: Tensor, rate: Tensor, size: Tensor) -> Tensor:
    """ln of the likelihood of `rows` counts that sum to `total`, less their `log_base`."""

    def log_gamma_constant(shape: Tensor, rate: Tensor) -> Tensor:
        return shape.lgamma() - shape * rate.log()

    def log_beta(a: Tensor, b: Tensor) -> Tensor:
        return a.lgamma() + b.lgamma() - (a + b).lgamma()

    a, b = _beta_prior(shape, rate, _finite(size))
    return torch.where(
        size.isinf(),
        log_gamma_constant(shape + total, rate + rows) - log_gamma_constant(shape, rate),
        log_beta(a + total, b + rows * _finite(size)) - log_beta(a, b),
    )


def sample_log_mean(
    rows: Tensor, total: Tensor, shape: Tensor, rate: Tensor, size: Tensor, rng: Rng
) -> Tensor:
    """A draw from the posterior of ln mean, given `rows` counts that sum to `total`."""
    poisson, size = size.isinf(), _finite(size)
    a, b = _beta_prior(shape, rate, size)
    above = draws.log_gamma(torch.where(poisson, shape, a) + total, rng)
    below = draws.log_gamma(b + rows * size, rng) - size.log()
    return (above - torch.where(poisson, (rate + rows).log(), below)).clamp(min=LOG_NEGLIGIBLE)
