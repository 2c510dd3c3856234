"""Small cases of INAR's operations."""

import torch

from gputensor.kernels.inar.dispersed.definition import DispersedChain
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, STEPS, Case, Source, zeros


def inar_sweep(source: Source) -> list[Case]:
    """Two sweeps with two lags and gaps, on counts from a few to a thousand."""
    pairs, ones = (CHAINS, SERIES), zeros(SERIES) + 1
    counts = (source.between(3, 9, *pairs, STEPS) * ones.cumsum(0)[:, None] ** 3).int()
    missing = source.below(4, SERIES, STEPS) == 0
    steps = Steps(2 * ones.long(), STEPS * ones.long(), missing, ones, True)
    sizes = zeros(*pairs, STEPS, dtype=torch.int32)
    sizes[..., 0] = STEPS - 2
    state = Chain(
        counts,
        maturations=(counts // 4)[..., None].repeat(1, 1, 1, 2),
        thinning=source.between(0.1, 0.4, *pairs, 2),
        labels=0 * counts,
        rates=counts.double() / 2,
        sizes=sizes,
    )
    prior = Prior(ones[:2], ones, ones / 50, ones / 2, ones)
    return [(steps, prior, state, KEY, 2)]


def dispersed_sweep(source: Source) -> list[Case]:
    """The case of the Poisson sweep, with a dispersion for each chain and series."""
    ((steps, prior, plain, _, _),) = inar_sweep(source)
    dispersion = source.between(0.05, 1, CHAINS, SERIES, 1)
    rates = plain.rates[..., :1].clone()
    state = DispersedChain(plain.counts, plain.maturations, plain.thinning, rates, dispersion)
    return [(steps, prior, prior.shape / 1000, state, KEY, 4)]
