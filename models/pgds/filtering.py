"""One-step predictives over a continuation. They are exact in mean and variance at its first step.

Each snapshot keeps its parameters, and follows the mean and covariance of its factors and its shock
by linear Bayes updates. A count's distribution is the negative binomial with the moments that those
give.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.models.pgds.moves.shocks import next_shock_moments
from gputensor.models.pgds.settings import Parameters

# An update leaves each mean at least this share of what it was.
_LEAST_KEPT = 0.02


class Belief(NamedTuple):
    """Of the factors, and last the shock."""

    mean: Tensor  # [state, component + 1]
    covariance: Tensor


class StepPredictive(NamedTuple):
    """Negative binomial distributions, [state, series]."""

    means: Tensor
    sizes: Tensor

    @property
    def log_zero(self) -> Tensor:
        return -self.sizes * (self.means / self.sizes).log1p()


def _evolved(belief: Belief, states: Parameters, concentration: float) -> Belief:
    shock, covariance = belief.mean[:, -1:], belief.covariance
    spread = (covariance[:, -1:, -1].clamp(min=0) / shock.square()).log1p()
    log_mean, spread = next_shock_moments(states, shock.log() - spread / 2, spread)
    factors = states.next_means(belief.mean[:, None, :-1])[:, 0]
    later = (log_mean + spread / 2).exp()
    matrix = torch.zeros_like(covariance)
    matrix[:, :-1, :-1] = states.retention[..., None] * states.transition
    matrix[:, -1:, -1] = states.shock_memory * later / shock
    covariance = matrix @ covariance @ matrix.mT
    covariance.diagonal(0, 1, 2)[:, :-1] += factors / concentration
    covariance[:, -1:, -1] = later.square() * spread.expm1()
    return Belief(torch.cat([factors, later], 1), covariance)


def step_predictives(
    states: Parameters, concentration: float, y: Tensor, effects: Tensor, binary: bool
) -> Iterator[StepPredictive]:
    """Yield the distribution of each step of y [series, time], given those before it.

    states: with the loadings and the dispersion of each series. effects: [state, time, component].
    """
    mean = torch.cat([states.factors[:, -1], states.shocks[:, -1:]], 1)
    belief = Belief(mean, 0 * mean.diag_embed())
    identity = torch.eye(mean.shape[1] - 1, dtype=mean.dtype, device=mean.device)
    for counts, effect in zip(y.T, effects.expand(-1, y.shape[1], -1).unbind(1), strict=True):
        loadings = states.loadings * (states.scale * effect)[:, None]
        mean, covariance = _evolved(belief, states, concentration)
        # The rates are linear in u, the factors times the shock.
        factors, shock = mean[:, :-1, None], mean[:, -1:, None]
        slopes = torch.cat([shock * identity, factors], 2)
        cross = covariance @ slopes.mT
        spread = slopes @ cross + covariance[:, -1:, -1:] * covariance[:, :-1, :-1]
        rates = (loadings @ (shock * factors))[..., 0].clamp(min=MIN_POSITIVE)
        excess = (loadings @ spread * loadings).sum(2).clamp(min=0) + rates * states.dispersion
        predictive = StepPredictive(rates, (rates.square() / excess).clamp(1e-12, 1e9))
        yield predictive

        expected, noise, design = rates, rates * (1 + states.dispersion), loadings
        if binary:
            zero, expected = predictive.log_zero.exp(), -predictive.log_zero.expm1()
            noise, design = (zero * expected).clamp(min=MIN_POSITIVE), loadings * zero[..., None]
        weighted = (design * (~counts.isnan() / noise)[..., None]).mT
        information = weighted @ design
        score = weighted @ (counts.nan_to_num() - expected)[..., None]
        gain = torch.linalg.solve((identity + information @ spread).mT, cross.mT).mT
        covariance = covariance - gain @ information @ cross.mT
        mean = (mean + (gain @ score)[..., 0]).maximum(_LEAST_KEPT * mean)
        belief = Belief(mean, (covariance + covariance.mT) / 2)
