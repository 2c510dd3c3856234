"""The case of the Poisson sweep, with a dispersion for each chain and series."""

from gputensor.kernels.inar.dispersed.definition import DispersedChain
from gputensor.kernels.inar.gibbs.case import inar_sweep
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, Case, Source


def dispersed_sweep(source: Source) -> list[Case]:
    ((steps, prior, plain, _, _),) = inar_sweep(source)
    dispersion = source.between(0.05, 1, CHAINS, SERIES, 1)
    state = DispersedChain(
        plain.counts, plain.maturations, plain.thinning, plain.rates[..., :1].clone(), dispersion
    )
    return [(steps, prior, prior.shape / 1000, state, KEY, 4)]
