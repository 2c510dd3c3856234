"""The mixture sweep: a job is a chain of a series."""

import math

from numpy import ndarray

from gputensor.kernels.btf.mixture.definition import Histogram, Mixture
from gputensor.kernels.random.choice import exponentiate
from gputensor.kernels.random.elementwise.scalar import binomial
from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.philox import Stream, later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs, routine
from gputensor.kernels.runtime.launcher import Launcher


@routine
def sweep_mixture(
    data: Histogram,
    series: int,
    log_rates: ndarray,
    log_weights: ndarray,
    scratch: ndarray,
    stream: Stream,
) -> None:
    """scratch: [5, component]."""
    rows, totals, rates = scratch[0], scratch[1], scratch[2]
    weights, running = scratch[3], scratch[4]
    components = len(log_rates)
    for k in range(components):
        rows[k], totals[k], rates[k] = 0.0, 0.0, math.exp(log_rates[k])
    for index in range(data.values.shape[1]):
        value, left = data.values[series, index], data.frequencies[series, index]
        if left == 0:
            continue
        for k in range(components):
            weights[k] = log_weights[k] + value * log_rates[k] - rates[k]
        exponentiate(weights, components)
        total = 0.0
        for k in range(components):
            total += weights[k]
            running[k] = total
        for k in range(components - 1, -1, -1):
            if left > 0 and weights[k] > 0:
                taken, stream = binomial(left, weights[k] / running[k], stream)
                rows[k] += taken
                totals[k] += taken * value
                left -= taken
    total = 0.0
    for k in range(components):
        drawn, stream = log_gamma(data.shape[series] + totals[k], stream)
        log_rates[k] = max(drawn - math.log(data.rate[series] + rows[k]), LOG_NEGLIGIBLE)
        log_weights[k], stream = log_gamma(data.concentration + rows[k], stream)
        total += math.exp(log_weights[k])
    for k in range(components):
        log_weights[k] -= math.log(total)


@jobs
def _sweep_mixtures(
    share: Share, data: Histogram, mixture: Mixture, key: Key, sweeps: int, scratch: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(data.values))
        log_rates, log_weights = mixture.log_rates[at], mixture.log_weights[at]
        for sweep in range(sweeps):
            stream = open_stream(later_key(key, sweep), chain, series)
            sweep_mixture(data, series, log_rates, log_weights, scratch[share.worker, 0], stream)


def mixture_sweep(launcher: Launcher, data: Histogram, mixture: Mixture, *rest: object) -> None:
    chains, series, components = mixture.log_rates.shape
    (scratch,) = launcher.scratch(chains * series, [("float64", 5, components)], data.values.device)
    arguments = data, mixture, *rest, scratch
    launcher.run(_sweep_mixtures, chains * series, *arguments, threads=len(scratch), uneven=True)
