"""One sweep of an INAR(p) whose innovations have the mean λ and the variance λ + dλ².

Given a gamma rate for each step, it is the Poisson model, whose moves it uses. The other moves
integrate those rates out. The prior of ln d is uniform between two bounds.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs import definition as gibbs
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.maturation.definition import log_likelihood, sample_maturation
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION, log_pmf
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.random.sweeps import run_sweeps
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

# The longest step of ln λ or ln d.
MAX_LOG_STEP = 6.0
# A count within so many deviations of its expected maturation leaves that no room to shift.
TIGHT = 2.0


class DispersedChain(NamedTuple):
    """Every field is [chain, series, ...]. The first three are those of `Chain`."""

    counts: Array
    maturations: Array
    thinning: Array
    rates: Array  # λ: [1]
    dispersion: Array  # d: [1]

    @property
    def latent(self) -> tuple[str, ...]:
        return ("maturations",)


@operation(writes=["state"])
def _fused_dispersed_sweep(
    steps: Steps, prior: Prior, least: Tensor, state: DispersedChain, key: Key, sweeps: int
) -> None: ...


def sweep_dispersed(
    steps: Steps, prior: Prior, least: Tensor, state: DispersedChain, rng: Rng, sweeps: int = 1
) -> DispersedChain:
    """least: each series' lower bound on d. It may overwrite `state`."""
    return run_sweeps(_fused_dispersed_sweep, _sweep, (steps, prior, least), state, rng, sweeps)


def _with_step_rates(state: DispersedChain, z: Tensor | None, rng: Rng) -> Chain:
    """The rates are drawn given the innovations, or without them from their prior."""
    size = (1 / state.dispersion).expand_as(state.counts)
    shape, rate = (size, size / state.rates) if z is None else (size + z, size / state.rates + 1)
    labels = torch.arange(size.shape[2], device=size.device).expand_as(size)
    return Chain(*state[:3], labels, draws.gamma(shape, rate, rng), None)


def _sweep(
    steps: Steps, prior: Prior, least: Tensor, state: DispersedChain, rng: Rng
) -> DispersedChain:
    modelled, lags = gibbs.is_modelled(steps), range(state.thinning.shape[2])
    plain = Chain(*state[:3], None, None, None)
    if steps.any_missing:
        gibbs.move_gaps(steps, _with_step_rates(state, None, rng), rng)
    for lag in lags:
        shift_along_ridge(steps, prior, state, lag, rng)
        rates = _with_step_rates(state, gibbs.innovations(plain, modelled), rng).rates
        rates = move_along_ridge(steps, prior, state, rates, lag, rng)
        distribution = *gibbs.thinned(plain, lag, modelled), state.thinning[..., lag, None], rates
        state.maturations[..., lag] = sample_maturation(*distribution, rng)
    for lag in lags:
        state.thinning[..., lag] = gibbs.sample_thinning(prior, plain, lag, modelled, rng)
    z = gibbs.innovations(plain, modelled)
    return move_mean_and_dispersion(prior, least, state, z, modelled, rng)


def _log_step(shortest: Tensor, longest: float, rng: Rng) -> Tensor:
    """Of either sign, and of a length whose log is uniform: the best is not known."""
    position = 2 * draws.uniform(shortest, rng) - 1
    return position.sign() * shortest * (longest / shortest) ** position.abs()


def _log_rate_prior(prior: Prior, rates: Tensor) -> Tensor:
    return (prior.shape[:, None] - 1) * rates.log() - prior.rate[:, None] * rates


def move_along_ridge(
    steps: Steps, prior: Prior, state: DispersedChain, rates: Tensor, lag: int, rng: Rng
) -> Tensor:
    """The Poisson model's ridge move, with the steps' rates scaled as λ is. Returns those rates.

    It suits innovations that are nearly Poisson. The maturations must be drawn next.
    """
    modelled, old = gibbs.is_modelled(steps), state.thinning[..., lag, None]
    earlier, left = gibbs.thinned(Chain(*state[:3], None, None, None), lag, modelled)
    count = modelled.sum(1, True)
    mean = earlier.sum(2, True) / count
    spread = ((earlier - mean) * modelled).square().sum(2, True)
    variance = (left.sum(2, True) / count + 1) / (spread + 1)
    deviation = (gibbs.RIDGE_STEP * variance.sqrt()).clamp(max=gibbs.MAX_RIDGE_STEP)
    step = deviation * draws.normal(old, rng)
    new, lowered = old + step, state.rates - step * mean

    def log_posterior(thinning: Tensor, rate: Tensor) -> Tensor:
        terms = log_likelihood(earlier, left, thinning, rates * rate / state.rates)
        log_prior = (prior.thinning[lag] - 1) * thinning.log() + _log_rate_prior(prior, rate)
        return log_prior + (terms * modelled).sum(2, True)

    possible = (new >= MIN_POSITIVE) & (new < gibbs.room_for(state.thinning, lag)[..., None])
    possible &= (lowered >= MIN_POSITIVE) & (draws.uniform(old, rng) <= steps.ridge_chance[:, None])
    new, lowered = new.where(possible, old), lowered.where(possible, state.rates)
    gain = log_posterior(new, lowered) - log_posterior(old, state.rates)
    accepted = draws.uniform(gain, rng).log() <= gain
    factor = (lowered / state.rates).where(accepted, 1.0)
    old.copy_(new.where(accepted, old))
    state.rates.mul_(factor)
    return rates * factor


def shift_along_ridge(
    steps: Steps, prior: Prior, state: DispersedChain, lag: int, rng: Rng
) -> None:
    """A Metropolis step that raises one α, its maturations with it, and lowers λ to match.

    It suits wide innovations, whose steps' rates would hold the other move back.
    """
    modelled, old = gibbs.is_modelled(steps), state.thinning[..., lag, None]
    earlier, left = gibbs.thinned(Chain(*state[:3], None, None, None), lag, modelled)
    trials, matured = earlier.sum(2, True), (state.maturations[..., lag] * modelled).double()
    step = _log_step(0.1 / (trials + 1).sqrt(), gibbs.MAX_RIDGE_STEP, rng)
    middle = (old + step / 2).clamp(0, 1)
    loose = left >= earlier * middle + TIGHT * (earlier * middle * (1 - middle)).sqrt()
    shifted = matured + (step * earlier).round() * loose
    new, rates = old + step, state.rates - step * trials / modelled.sum(1, True)

    def log_posterior(thinning: Tensor, rates: Tensor, matured: Tensor) -> Tensor:
        failed = earlier - matured
        terms = matured * thinning.log() + failed * (-thinning).log1p()
        terms -= (matured + 1).lgamma() + (failed + 1).lgamma()
        terms += log_pmf(left - matured, rates.log(), 1 / state.dispersion)
        log_prior = (prior.thinning[lag] - 1) * thinning.log() + _log_rate_prior(prior, rates)
        return log_prior + (terms * modelled).sum(2, True)

    possible = (new >= MIN_POSITIVE) & (new < gibbs.room_for(state.thinning, lag)[..., None])
    possible &= ((shifted >= 0) & (shifted <= earlier.minimum(left))).all(2, True)
    possible &= (rates >= MIN_POSITIVE) & (draws.uniform(old, rng) <= steps.ridge_chance[:, None])
    gain = log_posterior(new, rates, shifted) - log_posterior(old, state.rates, matured)
    accepted = possible & (draws.uniform(gain, rng).log() <= gain)
    old.copy_(new.where(accepted, old))
    state.rates.copy_(rates.where(accepted, state.rates))
    state.maturations[..., lag] = shifted.where(accepted, matured)


def move_mean_and_dispersion(
    prior: Prior, least: Tensor, state: DispersedChain, z: Tensor, modelled: Tensor, rng: Rng
) -> DispersedChain:
    """Metropolis steps on ln λ and on ln d."""

    def log_posterior(state: DispersedChain) -> Tensor:
        terms = log_pmf(z, state.rates.log(), 1 / state.dispersion) * modelled
        inside = (state.dispersion >= least[:, None]) & (state.dispersion <= MAX_DISPERSION)
        log_prior = _log_rate_prior(prior, state.rates) + state.rates.log()
        return (terms.sum(2, True) + log_prior).where(inside, -math.inf)

    count = modelled.sum(1, True).double().expand_as(state.rates)
    for name, information in (("rates", z.sum(2, True)), ("dispersion", count)):
        old = getattr(state, name)
        new = old * _log_step((information + 1).rsqrt(), MAX_LOG_STEP, rng).exp()
        gain = log_posterior(state._replace(**{name: new})) - log_posterior(state)
        accepted = (draws.uniform(gain, rng).log() <= gain) & (new >= MIN_POSITIVE)
        state = state._replace(**{name: new.where(accepted, old)})
    return state
