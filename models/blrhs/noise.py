"""How values scatter around a fitted mean. Real data scatter more than a Poisson count."""

from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.storage.schema import Schema

_LEAST_MEAN = 1e-9
# A negative binomial with a larger shape is Poisson.
_MOST_SHAPE = 1e10


class Noise(NamedTuple):
    """At the mean m the variance is linear·m + quadratic·m², and for counts m more.

    Counts are negative binomial, and other values gamma.
    """

    counts: bool
    linear: float
    quadratic: float

    def _shape(self, mean: Tensor) -> Tensor:
        """Of the gamma distribution: that of the value, or of a count's Poisson rate."""
        return (mean / (self.linear + self.quadratic * mean)).clamp(max=_MOST_SHAPE)

    def draw(self, mean: Tensor, rng: Rng) -> Tensor:
        mean = mean.clamp(min=_LEAST_MEAN)
        shape = self._shape(mean)
        values = draws.log_gamma(shape, rng).exp() * (mean / shape)
        return draws.poisson(values, rng) if self.counts else values

    def quantile(self, mean: Tensor, levels: tuple[float, ...]) -> Tensor:
        """[level, cell]"""
        floored = mean.clamp(min=_LEAST_MEAN).cpu()
        shape, m, at = self._shape(floored).numpy(), floored.numpy(), np.array(levels)[:, None]
        if self.counts:
            return mean.new_tensor(scipy.stats.nbinom.ppf(at, shape, shape / (shape + m)))
        return mean.new_tensor(scipy.stats.gamma.ppf(at, shape, scale=m / shape))

    def inflated(self, factor: float) -> "Noise":
        """With the whole variance multiplied by `factor`."""
        linear = factor * (self.linear + self.counts) - self.counts
        return Noise(self.counts, linear, factor * self.quadratic)


NOISE = Schema(Noise, "counts linear quadratic")


def _of_counts(y: np.ndarray, mean: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """−ln of the negative binomial pmf, less a constant; and its derivative by ln odds."""
    shape, growth = mean / odds, np.log1p(odds)
    terms = (y + shape) * growth - y * np.log(odds)
    terms += np.where(y > 0, scipy.special.betaln(shape, np.maximum(y, 1)), 0)
    rise = scipy.special.digamma(shape + y) - scipy.special.digamma(shape)
    return terms, (mean - y) / (1 + odds) + shape * (rise - growth)


def _of_reals(errors: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """−ln of the normal density, less a constant; and its derivative by ln variance."""
    squares = errors**2 / variance
    return (squares + np.log(variance)) / 2, (1 - squares) / 2


def estimate_noise(values: Tensor, means: Tensor, counts: bool) -> Noise:
    """By maximum likelihood. Real values may be zero, so theirs is a normal one."""
    y, m = values.cpu().numpy(), means.double().clamp(min=_LEAST_MEAN).cpu().numpy()
    if not len(y):
        return Noise(counts, 1e-9 if counts else 1.0, 0.0)
    typical = m.mean()
    unit = np.array([1.0 if counts else typical, 1.0])
    floored = m if counts else np.maximum(m, 0.01 * typical)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient: near Poisson's it is so flat that differences would be rounding."""
        linear, quadratic = np.exp(logs) * unit
        excess = linear + quadratic * floored
        terms, slopes = _of_counts(y, m, excess) if counts else _of_reals(y - m, excess * floored)
        shares = np.stack([linear / excess, quadratic * floored / excess])
        # The penalty keeps a parameter small where the data say nothing of it.
        penalty = np.logaddexp(0, logs).sum()
        return float(terms.sum() + penalty), shares @ slopes + scipy.special.expit(logs)

    best = scipy.optimize.minimize(
        cost, [-1.0, -4.0], method="L-BFGS-B", jac=True, bounds=[(-18, 18)] * 2
    )
    return Noise(counts, *(np.exp(best.x) * unit).tolist())
