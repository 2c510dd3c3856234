"""One coefficient of each series, shrunk toward those of the panel."""

from torch import Tensor

from gputensor.kernels.auto.scale import TINY

# By key, what the panel says of a coefficient. Of a single one: its mean and its variance.
Priors = dict[object, tuple[Tensor, ...]]
ROUNDS = 4
# The prior variance between series has the weight of so many series.
_PRIOR_SERIES = 3


def _normal_prior(
    estimates: Tensor, precisions: Tensor, mean: float, variance: float
) -> tuple[Tensor, Tensor]:
    """The mean of the true coefficients and their variance, by the method of moments."""
    between, series = estimates.new_tensor(variance), (precisions > 0).sum()
    for _ in range(ROUNDS):
        weights = precisions / (1 + precisions * between)
        centre = ((weights * estimates).sum() + mean / variance) / (weights.sum() + 1 / variance)
        excess = (estimates - centre).square() - 1 / (precisions + 1e-9)
        between = (weights.square() * excess).sum() / (weights.square().sum() + TINY)
        between = between.clamp(variance / 100, 4) * series + variance * _PRIOR_SERIES
        between = between / (series + _PRIOR_SERIES)
    return centre, between


def shrink(
    priors: Priors, key: object, estimates: Tensor, precisions: Tensor, mean: float, variance: float
) -> tuple[Tensor, Tensor]:
    """[series, 1]: the posterior means and variances. mean, variance: before any series."""
    if key not in priors:
        priors[key] = _normal_prior(estimates, precisions, mean, variance)
    centre, between = priors[key]
    # Heavy tails, so that one seasonal item among flat ones keeps its season.
    oddness = (estimates - centre).square() / (between + 1 / (precisions + 1e-9))
    between = between * ((3 + oddness) / 4).clamp(min=1)
    variances = 1 / (precisions + 1 / between)
    return variances * (precisions * estimates + centre / between), variances
