"""The fused mixture sweep: a thread takes whole (chain, series) pairs."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.cpu.launcher import allocating, cpu_launch
from gputensor.kernels.poisson_mixture import Histogram, Mixture
from gputensor.kernels.scalar.philox import Key, open_stream
from gputensor.kernels.scalar.poisson_mixture import sweep_mixture


@allocating
def _sweep_job(data: Histogram, mixture: Mixture, key: Key, job: int) -> None:
    chain, series = divmod(job, len(data.values))
    log_rates, log_weights = mixture.log_rates[chain, series], mixture.log_weights[chain, series]
    scratch, stream = np.zeros((5, len(log_rates))), open_stream(key, chain, series)
    sweep_mixture(data, series, log_rates, log_weights, scratch, stream)


@cpu_launch
def launch(data: Histogram, mixture: Mixture, key: Key) -> None:
    for job in prange(len(mixture.log_rates) * len(data.values)):
        _sweep_job(data, mixture, key, int64(job))
