"""The full conditionals. Shapes are those of `Parameters`; `strength` is ε₀."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.forward.definition import forward_pass
from gputensor.kernels.pgds.weights.definition import rescale_weights
from gputensor.kernels.random import draws
from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.sparse_gamma.definition import dirichlet_from_counts_
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.pgds import settings
from gputensor.models.pgds.settings import Parameters

_NEWTON_STEPS = 6


def sample_link_rate(counts: Tensor, values: Tensor, strength: float, rng: Rng) -> Tensor:
    """c ~ Gamma(ε₀ + Σ n, ε₀ + Σ r), from latent counts and real values [chain, cell]."""
    rate = strength + repeatable.steady_sum(values, 1)
    return draws.gamma(strength + counts.sum(1, keepdim=True), rate, rng)


def sample_loadings(counts: Tensor, concentration: float, rng: Rng) -> Tensor:
    """φₖ ~ Dirichlet(η₀ + counts), from counts [chain, series, component], which it overwrites."""
    return dirichlet_from_counts_(counts, concentration, rng)


def sample_scale(
    counts: Tensor, exposure: Tensor, stationary: bool, strength: float, rng: Rng
) -> Tensor:
    """δ ~ Gamma(ε₀ + Σ y, ε₀ + Σ θ), over all the observed steps or over each.

    counts, exposure: [chain, time], summed over the components; zero at a missing step.
    """
    totals = torch.stack([counts, exposure])
    shape, rate = strength + (totals.sum(2, keepdim=True) if stationary else totals)
    return draws.gamma(shape, rate, rng)


def steady_exposure(exposure: Tensor) -> Tensor:
    """ζ*, which solves ζ = ln(1 + δ/τ₀ + ζ), by Newton's method from above. exposure: δ/τ₀."""
    start = zeta = (exposure + (2 * exposure).sqrt()).log1p()
    for _ in range(_NEWTON_STEPS):
        inner = exposure + zeta
        zeta = zeta - (zeta - inner.log1p()) * (1 + inner) / inner
    # Below this the start is right to eight digits, and rounding would spoil the steps.
    return torch.where(exposure < 1e-16, start, zeta)


def transition_prior(weights: Tensor, persistence: Tensor) -> Tensor:
    """The Dirichlet parameters of Π: νⱼ νₖ, and ξ νₖ on the diagonal."""
    outer = weights[:, :, None] * weights[:, None, :]
    return outer.diagonal_scatter(persistence * weights, dim1=1, dim2=2)


class Evidence(NamedTuple):
    """With Π and Θ integrated out, counts that are Poisson in ξ and ν."""

    tables: Tensor  # h: [chain, component, source]
    coupling: Tensor  # w = −ln(1 − q): [chain, source]
    first_tables: Tensor  # l⁽¹⁾, with the inflow's: [chain, component]
    first_exposure: Tensor  # τ₀ ζ⁽¹⁾, likewise: [chain, 1]


def sample_evidence(
    messages: Messages, state: Parameters, concentration: float, rng: Rng
) -> Evidence:
    """qₖ ~ Beta(l·ₖ, α·ₖ), hⱼₖ ~ CRT(lⱼₖ, αⱼₖ) and l⁽¹⁾ₖ ~ CRT(m⁽¹⁾ₖ, τ₀ νₖ).

    α is the prior of Π, which is symmetric.
    """
    prior = transition_prior(state.weights, state.persistence)
    inflow_exposure = (1 - state.retention) * messages.exposure[:, 1:-1].sum(1, keepdim=True)
    return Evidence(
        crt(messages.transitions, prior, rng),
        -draws.log_beta(messages.transitions.sum(1), prior.sum(2), rng)[1],
        crt(messages.counts[:, 0], concentration * state.resting_means(), rng) + messages.inflow,
        concentration * state.concentration * (messages.exposure[:, :1] + inflow_exposure),
    )


def sample_persistence(evidence: Evidence, weights: Tensor, strength: float, rng: Rng) -> Tensor:
    """ξ ~ Gamma(ε₀ + Σ hₖₖ, ε₀ + Σ νₖ wₖ)."""
    stays = evidence.tables.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
    rate = strength + (weights * evidence.coupling).sum(1, keepdim=True)
    return draws.gamma(strength + stays, rate, rng)


def sample_weights(evidence: Evidence, state: Parameters, mass: float, rng: Rng) -> Tensor:
    """One k after another, with sums over j ≠ k:

    νₖ ~ Gamma(γ₀/K + l⁽¹⁾ₖ + hₖₖ + Σ (hⱼₖ + hₖⱼ), β + τ₀ ζ⁽¹⁾ + wₖ ξ + Σ νⱼ (wₖ + wⱼ)).
    """
    tables, coupling, weights = evidence.tables, evidence.coupling, state.weights
    counts = evidence.first_tables + tables.sum(1) + tables.sum(2) - tables.diagonal(dim1=1, dim2=2)
    gammas = draws.gamma(mass / weights.shape[1] + counts, 1.0, rng)
    own_rates = state.weight_rate + evidence.first_exposure + coupling * state.persistence
    return rescale_weights(gammas, own_rates, coupling, weights, fused=rng.fused)


def sample_concentration(
    evidence: Evidence, state: Parameters, strength: float, rng: Rng
) -> Tensor:
    """τ₀ ~ Gamma(ε₀ + Σ l⁽¹⁾, ε₀ / its prior mean + rate), where E Σ l⁽¹⁾ = τ₀ × rate."""
    rate = evidence.first_exposure / state.concentration * state.weights.sum(1, keepdim=True)
    tables = evidence.first_tables.sum(1, keepdim=True)
    return draws.gamma(strength + tables, strength / settings.MEAN_CONCENTRATION + rate, rng)


def sample_transition(counts: Tensor, weights: Tensor, persistence: Tensor, rng: Rng) -> Tensor:
    """πₖ ~ Dirichlet(prior + l·ₖ), from counts [chain, component, source]."""
    return draws.dirichlet_columns_(transition_prior(weights, persistence) + counts, rng)


def sample_factors(
    messages: Messages, state: Parameters, concentration: float, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Θ and ln Θ, by the forward pass. Its rate τ₀ + δ⁽ᵗ⁾ + τ₀ λζ⁽ᵗ⁺¹⁾ equals τ₀ exp ζ⁽ᵗ⁾."""
    rates, first_mean = concentration * messages.exposure[:, :-1].exp(), state.resting_means()
    return forward_pass(messages.counts, rates, first_mean, state.dynamics(concentration), rng)


def sample_weight_rate(weights: Tensor, mass: float, strength: float, rng: Rng) -> Tensor:
    """β ~ Gamma(ε₀ + γ₀, ε₀ + Σ ν)."""
    rate = strength + weights.sum(1, keepdim=True)
    return draws.gamma(torch.full_like(rate, strength + mass), rate, rng)
