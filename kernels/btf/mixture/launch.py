"""The mixture sweep: a job is a chain of a series."""

from numpy import ndarray

from gputensor.kernels.btf.mixture.definition import Histogram, Mixture
from gputensor.kernels.btf.mixture.scalar import sweep_mixture
from gputensor.kernels.random.philox import later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _sweep_mixtures(
    share: Share, data: Histogram, mixture: Mixture, key: Key, sweeps: int, scratch: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(data.values))
        for sweep in range(sweeps):
            sweep_mixture(
                data,
                series,
                mixture.log_rates[at],
                mixture.log_weights[at],
                scratch[share.worker, 0],
                open_stream(later_key(key, sweep), chain, series),
            )


def mixture_sweep(
    launcher: Launcher, data: Histogram, mixture: Mixture, key: Key, sweeps: int
) -> None:
    chains, series, components = mixture.log_rates.shape
    (scratch,) = launcher.scratch(chains * series, [("float64", 5, components)], data.values.device)
    launcher.run(
        _sweep_mixtures,
        chains * series,
        data,
        mixture,
        key,
        sweeps,
        scratch,
        threads=len(scratch),
        uneven=True,
    )
