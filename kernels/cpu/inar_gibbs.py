"""The fused INAR sweep: a thread takes whole (chain, series) pairs."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.cpu.launcher import allocating, cpu_launch
from gputensor.kernels.inar_gibbs import Chain, Prior, Steps
from gputensor.kernels.scalar.inar_gibbs import Scratch, sweep_inar
from gputensor.kernels.scalar.philox import Key, open_stream

_OPENINGS = 32


@allocating
def _sweep_jobs(
    steps: Steps, prior: Prior, state: Chain, key: Key, thread: int, threads: int
) -> None:
    chains, series_count, times, order = state.maturations.shape
    by_cluster = np.empty((2, state.rates.shape[2] + 1))
    scratch = Scratch(np.empty(times), by_cluster, np.empty(order), np.empty(_OPENINGS))
    jobs = chains * series_count
    for job in range(thread * jobs // threads, (thread + 1) * jobs // threads):
        at = chain, series = divmod(job, series_count)
        own = Chain(
            state.counts[at], state.maturations[at], state.thinning[at], state.labels[at],
            state.rates[at], state.sizes[at],
        )  # fmt: skip
        sweep_inar(steps, prior, series, own, scratch, open_stream(key, chain, series))


@cpu_launch
def launch(steps: Steps, prior: Prior, state: Chain, key: Key, threads: int) -> None:
    for thread in prange(threads):
        _sweep_jobs(steps, prior, state, key, int64(thread), threads)
