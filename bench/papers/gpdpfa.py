"""The GP-DPFA baseline of the PGDS paper: each component is a gamma Markov chain of its own.

y[v, t] ~ Poisson(Σₖ λₖ φ[v, k] θ[t, k]), θ[t, k] ~ Gamma(θ[t − 1, k], c), θ[0, k] ~ Gamma(1, c),
λₖ ~ Gamma(γ₀/K, β), φₖ ~ Dirichlet(η₀), and c, β ~ Gamma(ε₀, ε₀), with PGDS's γ₀, η₀ and ε₀.
"""

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.allocation.definition import Tally, allocate
from gputensor.kernels.random import draws
from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.rng import Rng

MASS, LOADING_CONCENTRATION, STRENGTH = 50.0, 0.1, 0.1


def sample_factors(
    counts: Tensor, exposure: Tensor, factors: Tensor, rate: Tensor, rng: Rng
) -> Tensor:
    """Filter backward and sample forward. The first three are [chain, time, component]."""
    counts, rates = counts.clone(), rate[..., None] + exposure
    for step in range(counts.shape[1] - 1, 0, -1):
        counts[:, step - 1] += crt(counts[:, step], factors[:, step - 1], rng)
        rates[:, step - 1] += (rates[:, step] / rate).log()
    drawn = [torch.ones_like(rates[:, 0])]
    for step in range(counts.shape[1]):
        drawn.append(draws.gamma(drawn[-1] + counts[:, step], rates[:, step], rng))
    return torch.stack(drawn[1:], 1)


def posterior_means(
    y: Tensor, *, rank: int, chains: int, warmup: int, kept: int, thin: int
) -> Tensor:
    """[series, time + 1]: the rates, and those of one more step. Steps are whole, or all NaN."""
    rng, observed = Rng(0, y.device), ~y[0].isnan()[:, None]
    cells = Cells(*(y > 0).nonzero().T.contiguous())
    counts = y[cells.feature, cells.step][None]
    loadings = draws.dirichlet_columns_(y.new_ones(chains, len(y), rank), rng)
    factors = draws.gamma(y.new_ones(chains, y.shape[1], rank), 1.0, rng)
    weights = y.new_full((chains, 1, rank), y.nansum() / observed.sum() / rank)
    rate, total = y.new_ones(chains, 1), y.new_zeros(len(y), y.shape[1] + 1)
    for sweep in range(1, warmup + kept * thin + 1):
        tally = Tally(torch.zeros_like(loadings), torch.zeros_like(factors))
        allocate(cells, counts, loadings, weights * factors, tally, rng)
        loadings = draws.dirichlet_columns_(tally.by_feature + LOADING_CONCENTRATION, rng)
        weight_rate = draws.gamma(
            torch.full_like(rate, STRENGTH + MASS), STRENGTH + weights.sum(2), rng
        )
        weights = draws.gamma(
            MASS / rank + tally.by_step.sum(1, keepdim=True),
            weight_rate[..., None] + (factors * observed).sum(1, keepdim=True),
            rng,
        )
        factors = sample_factors(tally.by_step, weights * observed, factors, rate, rng)
        shape = STRENGTH + rank + factors[:, :-1].sum((1, 2))
        rate = draws.gamma(shape, STRENGTH + factors.sum((1, 2)), rng)[:, None]
        if sweep > warmup and (sweep - warmup) % thin == 0:
            extended = torch.cat([factors, factors[:, -1:] / rate[..., None]], 1)
            total += (loadings @ (weights * extended).mT).mean(0)
    return total / kept
