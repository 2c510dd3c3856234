"""One Gibbs sweep of a finite Poisson mixture, on the histogram of each series."""

from typing import NamedTuple

from gputensor.kernels.random import draws
from gputensor.kernels.random.draws import split_counts
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.random.sweeps import run_sweeps
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Histogram(NamedTuple):
    values: Array  # [series, distinct value]
    frequencies: Array  # likewise; 0 pads
    shape: Array  # [series]: of the gamma prior of the rates
    rate: Array
    concentration: float  # of the Dirichlet prior of the weights


class Mixture(NamedTuple):
    log_rates: Array  # ln μ: [chain, series, component]
    log_weights: Array  # ln w


@operation(writes=["mixture"])
def _fused_mixture_sweep(data: Histogram, mixture: Mixture, key: Key, sweeps: int) -> None: ...


def log_terms(data: Histogram, mixture: Mixture) -> Array:
    """[chain, series, value, component]: ln(w μʸ exp(−μ))."""
    log_rates, log_weights = (field[:, :, None] for field in mixture)
    return log_weights + data.values[..., None] * log_rates - log_rates.exp()


def sweep_mixture(data: Histogram, mixture: Mixture, rng: Rng, sweeps: int = 1) -> Mixture:
    """It may overwrite `mixture`."""
    return run_sweeps(_fused_mixture_sweep, _sweep, (data,), mixture, rng, sweeps)


def _sweep(data: Histogram, mixture: Mixture, rng: Rng) -> Mixture:
    """Share each value's occurrences out; then w ~ Dirichlet(e + n), μ ~ Gamma(a + Σy, b + n)."""
    shares = split_counts(data.frequencies, log_terms(data, mixture).softmax(-1), rng)
    rows, totals = shares.sum(2), (shares * data.values[..., None]).sum(2)
    log_rates = draws.log_gamma(data.shape[:, None] + totals, rng)
    log_rates -= (data.rate[:, None] + rows).log()
    log_weights = draws.log_dirichlet(data.concentration + rows, rng)
    return Mixture(log_rates.clamp(min=LOG_NEGLIGIBLE), log_weights)
