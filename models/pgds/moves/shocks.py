"""Shocks that all series share: a step's scale is δ sₜ, and ln s is a stationary AR(1).

Without them a busy day or a long speech must come from the factors, which then forget quickly.
Every move here is a Metropolis step. Even steps move together, and then odd ones.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.metropolis import move_positive, random_steps
from gputensor.models.pgds.settings import Parameters, carried_means, resting_means

# The normal prior of ln σ: shocks of 10%, give or take a factor of three. That of ρ is uniform.
PRIOR_MEAN, PRIOR_SD = math.log(0.1), 1.1


def _log_prior_of_sd(sd: Tensor) -> Tensor:
    return -((sd.log() - PRIOR_MEAN) / PRIOR_SD).square() / 2


def _innovation_variance(state: Parameters) -> Tensor:
    return state.shock_sd.square() * (1 - state.shock_memory.square())


def _energies(logs: Tensor, state: Parameters) -> Tensor:
    """[..., chain, time]: minus each step's log prior density, less its constant."""
    later = (logs[..., 1:] - state.shock_memory * logs[..., :-1]).square()
    first = (logs[..., :1] / state.shock_sd).square()
    return torch.cat([first, later / _innovation_variance(state)], -1) / 2


def _prior_gain(logs: Tensor, own: slice, steps: Tensor, state: Parameters) -> Tensor:
    """[chain, own step]: the change of the log prior, if each of those steps moved alone."""
    both = logs.repeat(2, 1, 1)
    both[1, :, own] += steps
    old, new = pad(_energies(both, state), (0, 1))
    return ((old - new)[:, :-1] + (old - new)[:, 1:])[:, own]


def _halves(steps: int) -> list[slice]:
    return [slice(first, steps, 2) for first in range(min(2, steps))]


def sample_shocks(counts: Tensor, exposure: Tensor, state: Parameters, rng: Rng) -> Parameters:
    """counts, exposure: [chain, time], where the expected count is δ s × exposure."""
    logs, rates = state.shocks.log(), state.scale * state.shocks * exposure
    steps, thresholds = random_steps((counts + 1 / _innovation_variance(state)).rsqrt(), rng)
    margins = counts * steps - rates * steps.expm1() - thresholds
    for own in _halves(logs.shape[1]):
        accepted = margins[:, own] + _prior_gain(logs, own, steps[:, own], state) > 0
        logs[:, own] += steps[:, own] * accepted

    # Small shocks hold σ small, and the reverse, so the two are also stretched together.
    def of_sd(sd: Tensor) -> Tensor:
        stretched = logs * sd / state.shock_sd
        terms = counts * stretched - state.scale * exposure * stretched.exp()
        return terms.sum(-1, keepdim=True) + _log_prior_of_sd(sd)

    sd = move_positive(state.shock_sd, of_sd, logs.new_full((), 0.3), rng)
    return state._replace(shocks=(logs * sd / state.shock_sd).exp(), shock_sd=sd)


def sample_shock_law(state: Parameters, strength: float, rng: Rng) -> Parameters:
    """σ, then ρ, and then δ along the line on which δs stays as it is."""
    logs, steps = state.shocks.log(), state.shocks.shape[1]

    def log_density(logs: Tensor, state: Parameters) -> Tensor:
        constant = state.shock_sd.log() + (steps - 1) / 2 * _innovation_variance(state).log()
        return -_energies(logs.expand(2, -1, -1), state).sum(-1, keepdim=True) - constant

    def of_sd(sd: Tensor) -> Tensor:
        return log_density(logs, state._replace(shock_sd=sd)) + _log_prior_of_sd(sd)

    def of_odds(odds: Tensor) -> Tensor:
        prior = odds.log() - 2 * odds.log1p()
        return log_density(logs, state._replace(shock_memory=odds / (1 + odds))) + prior

    def of_scale(scale: Tensor) -> Tensor:
        prior = strength * (scale.log() - scale)
        return log_density(logs + (state.scale / scale).log(), state) + prior

    spread = logs.new_full((), steps**-0.5)
    state = state._replace(shock_sd=move_positive(state.shock_sd, of_sd, spread, rng))
    odds = move_positive(state.shock_memory / (1 - state.shock_memory), of_odds, 3 * spread, rng)
    state = state._replace(shock_memory=odds / (1 + odds))
    scale = move_positive(state.scale, of_scale, 2 * spread * state.shock_sd, rng)
    return state._replace(scale=scale, shocks=state.shocks * state.scale / scale)


def trade_with_factors(
    state: Parameters, log_factors: Tensor, concentration: float, rng: Rng
) -> tuple[Parameters, Tensor]:
    """Move along (c θₜ, sₜ / c). The counts fix that product, so each alone would hardly move.

    Returns ln Θ too.
    """
    factors, shocks, logs = state.factors.clone(), state.shocks.log(), log_factors.clone()
    # A factor whose prior is zero stays zero, and says nothing.
    shapes = concentration * carried_means(state) * logs.isfinite()
    resting = concentration * resting_means(state)
    inflow = ((1 - state.retention) * resting)[:, None]
    precision = 2 * resting.sum(1, keepdim=True) + 1 / _innovation_variance(state)
    steps, thresholds = random_steps(precision.rsqrt().expand_as(shocks), rng)
    for own in _halves(shocks.shape[1]):
        step, later = steps[:, own], slice(own.start + 1, None, 2)
        gain = shapes[:, own].sum(2) * step - step.expm1() * concentration * factors[:, own].sum(2)
        gain += _prior_gain(shocks, own, -step, state)
        old = shapes[:, later]
        feeding = slice(old.shape[1])
        new = inflow.lerp(old, step[:, feeding, None].exp())
        terms = (new - old) * (logs[:, later] + math.log(concentration)) - new.lgamma()
        gain[:, feeding] += (terms + old.lgamma()).where(old > 0, 0.0).sum(2)
        accepted = thresholds[:, own] < gain
        step = step * accepted
        factors[:, own] *= step.exp()[..., None]
        logs[:, own] += step[..., None]
        shapes[:, later] = new.where(accepted[:, feeding, None] & (old > 0), old)
        shocks[:, own] -= step
    return state._replace(factors=factors, shocks=shocks.exp()), logs


def next_shock_moments(
    state: Parameters, mean: Tensor, variance: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Those of ln s one step on."""
    memory = state.shock_memory
    return memory * mean, memory.square() * variance + _innovation_variance(state)


def draw_next_shocks(state: Parameters, logs: Tensor, rng: Rng) -> Tensor:
    """ln s one step after `logs` [chain, any]."""
    mean, variance = next_shock_moments(state, logs, 0.0)
    return mean + variance.sqrt() * draws.normal(logs, rng)
