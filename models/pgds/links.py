"""How an observation arises from a latent count n ~ Poisson(rate).

Every argument broadcasts to [row, ...]. `link_rate` is c, which only the real link uses.
"""

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.models.inputs.observations import Support


class CountLink:
    """The count is observed."""

    support: Support = "count"

    def observe(self, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        return draws.poisson(rate, rng)

    def mean(self, rate: Tensor, link_rate: Tensor) -> Tensor:
        return rate

    def latent(self, values: Tensor, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        """Draw n given the observation."""
        return values

    def log_odds(self, values: Tensor, rate: Tensor, link_rate: Tensor) -> Tensor:
        """ln p(value) − ln p(0) for a positive value. Under every link, ln p(0) is −rate."""
        return values * rate.log() - (values + 1).lgamma()


def observe_bursts(rate: Tensor, dispersion: Tensor, rng: Rng) -> Tensor:
    """Negative binomial counts with the variance rate × (1 + dispersion)."""
    return draws.poisson(draws.log_gamma(rate / dispersion, rng).exp() * dispersion, rng)


def burst_log_odds(values: Tensor, rate: Tensor, dispersion: Tensor) -> Tensor:
    """Their ln p(value) − ln p(0)."""
    size = (rate / dispersion).clamp(min=MIN_POSITIVE)
    rising = (values + size).lgamma() - size.lgamma() - (values + 1).lgamma()
    return rising - values * dispersion.reciprocal().log1p()


class BinaryLink(CountLink):
    """Bernoulli–Poisson: whether the count is positive."""

    support: Support = "binary"

    def observe(self, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        return draws.poisson(rate, rng).clamp(max=1)

    def mean(self, rate: Tensor, link_rate: Tensor) -> Tensor:
        return -(-rate).expm1()

    def latent(self, values: Tensor, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        return values * draws.positive_poisson(rate, rng)

    def log_odds(self, values: Tensor, rate: Tensor, link_rate: Tensor) -> Tensor:
        return rate + self.mean(rate, link_rate).log()


class RealLink(CountLink):
    """Poisson-randomised gamma: Gamma(n, rate c), which is zero if n is."""

    support: Support = "nonnegative"

    def observe(self, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        return draws.log_gamma(draws.poisson(rate, rng), rng).exp() / link_rate

    def mean(self, rate: Tensor, link_rate: Tensor) -> Tensor:
        return rate / link_rate

    def latent(self, values: Tensor, rate: Tensor, link_rate: Tensor, rng: Rng) -> Tensor:
        return (values > 0) * draws.bessel((rate * link_rate * values).sqrt(), rng)

    def log_odds(self, values: Tensor, rate: Tensor, link_rate: Tensor) -> Tensor:
        # The sum over n is a Bessel function. Roots are taken first, so that nothing underflows.
        root = (rate * link_rate).sqrt() * values.sqrt()
        log_bessel = torch.special.i1e(2 * root).log() + 2 * root
        return root.log() - values.log() + log_bessel - link_rate * values


LINKS = {"count": CountLink(), "binary": BinaryLink(), "real": RealLink()}
