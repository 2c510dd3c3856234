"""One sweep of an INAR(p) whose innovation rates follow a Pitman–Yor urn.

With room for one cluster only, the urn does nothing, and this is the plain INAR(p).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar.maturation.definition import log_likelihood, sample_maturation
from gputensor.kernels.inar.truncated_beta.definition import truncated_beta
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.random.sweeps import run_sweeps
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

# A thinning probability's odds must be finite.
MAX_THINNING = 1 - 2.0**-50
# The ridge move's steps: in estimated standard deviations of α, and at most.
RIDGE_STEP, MAX_RIDGE_STEP = 2.0, 0.3


class Steps(NamedTuple):
    """Each series is modelled from `first` up to `stop`; the p steps before are observed."""

    first: Array  # [series]
    stop: Array
    missing: Array  # [series, time]
    ridge_chance: Array  # [series]: of trying the ridge move, for each lag in a sweep
    any_missing: bool


class Prior(NamedTuple):
    thinning: Array  # aᵢ: [lag]
    shape: Array  # a₀: [series]
    rate: Array  # b₀
    discount: Array  # σ
    concentration: Array  # τ


class Chain(NamedTuple):
    """Every field is [chain, series, ...]. Whole numbers are int32."""

    counts: Array  # y: [time], with the gaps filled
    maturations: Array  # m: [time, lag]
    thinning: Array  # α: [lag]
    labels: Array  # [time]: each step's cluster
    rates: Array  # λ*: [cluster]
    sizes: Array  # [cluster]; 0 for a free slot

    @property
    def latent(self) -> tuple[str, ...]:
        return "maturations", "labels"


@operation(writes=["state"])
def _fused_inar_sweep(steps: Steps, prior: Prior, state: Chain, key: Key, sweeps: int) -> None: ...


def sweep_inar(steps: Steps, prior: Prior, state: Chain, rng: Rng, sweeps: int = 1) -> Chain:
    """It may overwrite `state`."""
    return run_sweeps(_fused_inar_sweep, _sweep, (steps, prior), state, rng, sweeps)


def _sweep(steps: Steps, prior: Prior, state: Chain, rng: Rng) -> Chain:
    modelled, lags = is_modelled(steps), range(state.thinning.shape[2])
    if steps.any_missing:
        move_gaps(steps, state, rng)
    for lag in lags:
        move_along_ridge(steps, prior, state, lag, rng)
        earlier, left = thinned(state, lag, modelled)
        distribution = earlier, left, state.thinning[..., lag, None], step_rates(state)
        state.maturations[..., lag] = sample_maturation(*distribution, rng)
    for lag in lags:
        state.thinning[..., lag] = sample_thinning(prior, state, lag, modelled, rng)
    if state.rates.shape[2] > 1:
        sample_clusters(prior, state, modelled, rng)
    return state._replace(rates=sample_rates(prior, state, modelled, rng))


def is_modelled(steps: Steps) -> Tensor:
    """[series, time]"""
    time = torch.arange(steps.missing.shape[1], device=steps.first.device)
    return (steps.first[:, None] <= time) & (time < steps.stop[:, None])


def step_rates(state: Chain) -> Tensor:
    return state.rates.gather(2, state.labels.long())


def innovations(state: Chain, modelled: Tensor) -> Tensor:
    return (state.counts - state.maturations.sum(3)).double() * modelled


def thinned(state: Chain, lag: int, modelled: Tensor) -> tuple[Tensor, Tensor]:
    """The count that a lag thins, and the part of each count that the other lags leave."""
    earlier = state.counts.roll(lag + 1, 2).double() * modelled
    return earlier, innovations(state, modelled) + state.maturations[..., lag] * modelled


def room_for(thinning: Tensor, lag: int) -> Tensor:
    """The bound on one thinning probability, given the others."""
    return (1 - (thinning.sum(2) - thinning[..., lag])).clamp(MIN_POSITIVE, MAX_THINNING)


def move_gaps(steps: Steps, state: Chain, rng: Rng) -> None:
    """Each missing count is proposed from its past, and judged by the maturations that it feeds.

    Steps more than p apart do not meet, so they move together.
    """
    order, modelled = state.thinning.shape[2], is_modelled(steps)
    time = torch.arange(modelled.shape[1], device=modelled.device)
    thinning = state.thinning[:, :, None]
    for phase in range(order + 1):
        counts, lags = state.counts.double(), range(1, order + 1)
        earlier = torch.stack([counts.roll(lag, 2) for lag in lags], 3)
        matured = draws.binomial(earlier, thinning.expand_as(earlier), rng)
        proposal = matured.sum(3) + draws.poisson(step_rates(state), rng)
        fed = torch.stack([state.maturations[..., lag - 1].roll(-lag, 2) for lag in lags], 3)
        feeds = torch.stack([time + lag < steps.stop[:, None] for lag in lags], 2)
        both = torch.stack([counts, proposal])[..., None]
        logs = (both + 1).lgamma() - (both - fed + 1).lgamma() + both * (-thinning).log1p()
        old, new = logs.where(both >= fed, -math.inf).where(feeds, 0.0).sum(-1)
        accepted = (draws.uniform(old, rng).log() <= new - old) & (proposal < 2**31)
        accepted &= steps.missing & modelled & (time % (order + 1) == phase)
        state.counts.copy_(proposal.where(accepted, counts))
        state.maturations.copy_(matured.where(accepted[..., None], state.maturations))


def move_along_ridge(steps: Steps, prior: Prior, state: Chain, lag: int, rng: Rng) -> None:
    """A Metropolis step that raises one α and lowers the rates to match, or the reverse.

    That lag's maturations are integrated out, and must be drawn next. Given them, α moves by about
    one part in √(Σy), so at large counts the Gibbs steps alone would never cross its posterior.
    """
    modelled, old = is_modelled(steps), state.thinning[..., lag, None]
    (earlier, left), occupied = thinned(state, lag, modelled), state.sizes > 0
    means = add_up(state.labels, earlier, state.rates.shape[2]) / state.sizes.clamp(min=1)
    spread = ((earlier - means.gather(2, state.labels.long())) * modelled).square().sum(2, True)
    variance = (left.sum(2, True) / modelled.sum(1, True) + 1) / (spread + 1)
    step = (RIDGE_STEP * variance.sqrt()).clamp(max=MAX_RIDGE_STEP) * draws.normal(old, rng)
    new, rates = old + step, state.rates - step * means

    def log_posterior(thinning: Tensor, rates: Tensor) -> Tensor:
        terms = log_likelihood(earlier, left, thinning, rates.gather(2, state.labels.long()))
        base = (prior.shape[:, None] - 1) * rates.log() - prior.rate[:, None] * rates
        log_prior = (prior.thinning[lag] - 1) * thinning.log() + (base * occupied).sum(2, True)
        return log_prior + (terms * modelled).sum(2, True)

    possible = (new >= MIN_POSITIVE) & (new < room_for(state.thinning, lag)[..., None])
    possible &= (rates >= MIN_POSITIVE).all(2, True)
    possible &= draws.uniform(old, rng) <= steps.ridge_chance[:, None]
    new, rates = new.where(possible, old), rates.where(possible, state.rates)
    gain = log_posterior(new, rates) - log_posterior(old, state.rates)
    accepted = draws.uniform(gain, rng).log() <= gain
    old.copy_(new.where(accepted, old))
    state.rates.copy_(rates.where(accepted, state.rates))


def sample_thinning(prior: Prior, state: Chain, lag: int, modelled: Tensor, rng: Rng) -> Tensor:
    """αᵢ ~ Beta(aᵢ + Σm, 1 + Σ(yₜ₋ᵢ − m)), below one less the other α."""
    matured = (state.maturations[..., lag] * modelled).sum(2).double()
    a, b = prior.thinning[lag] + matured, 1 + thinned(state, lag, modelled)[0].sum(2) - matured
    return truncated_beta(a, b, room_for(state.thinning, lag), rng).clamp(min=MIN_POSITIVE)


def sample_clusters(prior: Prior, state: Chain, modelled: Tensor, rng: Rng) -> None:
    """One step after another joins a cluster, ∝ (its size − σ) × Poisson(z; λ*), or opens one."""
    shape, rate, discount, concentration = (field[:, None] for field in prior[1:])
    z, sizes, rates = innovations(state, modelled), state.sizes, state.rates
    opening = (z + shape).lgamma() - shape.lgamma() + shape * rate.log()
    opening -= (z + shape) * rate.log1p()
    fresh = draws.gamma(z + shape, rate + 1, rng)
    for time in range(state.thinning.shape[2], z.shape[2]):
        now, old = slice(time, time + 1), state.labels[..., time, None].long()
        present = modelled[:, now].expand_as(old).int()
        sizes.scatter_add_(2, old, -present)
        clusters, free = (sizes > 0).sum(2, True), sizes.argmin(2, True)
        logs = (sizes - discount).clamp(min=0).log() + z[..., now] * rates.log() - rates
        novelty = (concentration + clusters * discount).where(clusters > 0, 1.0).log()
        logs.scatter_(2, free, novelty + opening[..., now])
        new = draws.categorical(logs.softmax(2), rng)[..., None].where(modelled[:, now], old)
        opened = (new == free) & modelled[:, now]
        rates.scatter_(2, new, fresh[..., now].where(opened, rates.gather(2, new)))
        sizes.scatter_add_(2, new, present)
        state.labels[..., now] = new


def sample_rates(prior: Prior, state: Chain, modelled: Tensor, rng: Rng) -> Tensor:
    """λ* ~ Gamma(a₀ + the cluster's innovations, b₀ + its size)."""
    totals = add_up(state.labels, innovations(state, modelled), state.rates.shape[2])
    return draws.gamma(prior.shape[:, None] + totals, prior.rate[:, None] + state.sizes, rng)
