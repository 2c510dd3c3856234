"""The shocks of a state: their moves, and their distribution at later steps."""

import math

from torch import Tensor

from gputensor.kernels.pgds.rescaling.definition import Rescaled, Terms, pgds_rescaling
from gputensor.kernels.pgds.shocks.definition import Shocked, ShockPrior, pgds_shocks
from gputensor.kernels.pgds.shocks.prior import ShockProcess, innovation_variance
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds.settings import Parameters

# The normal prior of ln σ: shocks of 10%, give or take a factor of three. That of ρ is uniform.
PRIOR_MEAN, PRIOR_SD = math.log(0.1), 1.1


def _process_of(state: Parameters) -> ShockProcess:
    return ShockProcess(state.shock_sd, state.shock_memory)


def sample_shocks(
    counts: Tensor, exposure: Tensor, state: Parameters, strength: float, rng: Rng
) -> Parameters:
    """With their σ and ρ. counts, exposure: [chain, time]; the expected count is δ s × exposure."""
    old = Shocked(state.shocks.log(), state.scale, _process_of(state))
    prior = ShockPrior(PRIOR_MEAN, PRIOR_SD, strength)
    logs, scale, (sd, memory) = pgds_shocks(counts, exposure, old, prior, rng)
    return state._replace(shocks=logs.exp(), scale=scale, shock_sd=sd, shock_memory=memory)


def rescale_with_factors(
    state: Parameters, log_factors: Tensor, concentration: float, rng: Rng
) -> tuple[Parameters, Tensor]:
    """Returns ln Θ too."""
    # A factor whose prior is zero stays zero, and says nothing.
    shapes = concentration * state.carried_means() * log_factors.isfinite()
    rescaled = Rescaled(state.factors.clone(), log_factors.clone(), shapes, state.shocks.log())
    resting, process = concentration * state.resting_means(), _process_of(state)
    precision = 2 * resting.sum(1, keepdim=True) + 1 / innovation_variance(process)
    terms = Terms((1 - state.retention) * resting, precision.rsqrt(), process, concentration)
    pgds_rescaling(rescaled, terms, rng)
    return state._replace(factors=rescaled.factors, shocks=rescaled.shocks.exp()), rescaled.logs


def next_shock_moments(
    state: Parameters, mean: Tensor, variance: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Those of ln s one step on."""
    memory = state.shock_memory
    return memory * mean, memory.square() * variance + innovation_variance(_process_of(state))


def draw_next_shocks(state: Parameters, logs: Tensor, rng: Rng) -> Tensor:
    """ln s one step after `logs` [chain, any]."""
    mean, variance = next_shock_moments(state, logs, 0.0)
    return mean + variance.sqrt() * draws.normal(logs, rng)
