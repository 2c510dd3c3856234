"""Metropolis steps on the shocks, on their distribution, and on δ against them."""

from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.pgds.shocks import prior as ar
from gputensor.kernels.pgds.shocks.prior import ShockProcess
from gputensor.kernels.random.metropolis import move_positive, random_steps
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

# A guess at the deviation of ln σ, when the shocks are stretched with it.
STRETCH_SPREAD = 0.3


class Shocked(NamedTuple):
    logs: Array  # [chain, time]: ln s
    scale: Array  # [chain, 1]: δ
    process: ShockProcess


class ShockPrior(NamedTuple):
    """That of ln σ is normal, that of ρ uniform, and that of δ is Gamma(strength, strength)."""

    mean: float
    sd: float
    strength: float


@operation(writes=["state"])
def _fused_pgds_shocks(
    counts: Tensor, exposure: Tensor, state: Shocked, prior: ShockPrior, key: Key
) -> None: ...


def _log_prior_of_sd(sd: Tensor, prior: ShockPrior) -> Tensor:
    return -((sd.log() - prior.mean) / prior.sd).square() / 2


def _move_shocks(
    counts: Tensor, exposure: Tensor, state: Shocked, prior: ShockPrior, rng: Rng
) -> Shocked:
    logs, process, rates = state.logs.clone(), state.process, state.scale * exposure
    steps, thresholds = random_steps((counts + 1 / ar.innovation_variance(process)).rsqrt(), rng)
    margins = counts * steps - rates * logs.exp() * steps.expm1() - thresholds
    for own in ar.halves(logs.shape[1]):
        accepted = margins[:, own] + ar.prior_gain(logs, own, steps[:, own], process) > 0
        logs[:, own] += steps[:, own] * accepted

    # Small shocks hold σ small, and the reverse, so the two are also stretched together.
    def of_sd(sd: Tensor) -> Tensor:
        stretched = logs * sd / process.sd
        terms = counts * stretched - rates * stretched.exp()
        return terms.sum(-1, keepdim=True) + _log_prior_of_sd(sd, prior)

    sd = move_positive(process.sd, of_sd, logs.new_full((), STRETCH_SPREAD), rng)
    return Shocked(logs * sd / process.sd, state.scale, process._replace(sd=sd))


def _move_process(state: Shocked, prior: ShockPrior, rng: Rng) -> Shocked:
    """σ, then ρ, and then δ along the line on which δs stays as it is."""
    logs, process, steps = state.logs, state.process, state.logs.shape[1]

    def log_density(logs: Tensor, process: ShockProcess) -> Tensor:
        constant = process.sd.log() + (steps - 1) / 2 * ar.innovation_variance(process).log()
        return -ar.energies(logs.expand(2, -1, -1), process).sum(-1, keepdim=True) - constant

    def of_sd(sd: Tensor) -> Tensor:
        return log_density(logs, process._replace(sd=sd)) + _log_prior_of_sd(sd, prior)

    def of_odds(odds: Tensor) -> Tensor:
        uniform = odds.log() - 2 * odds.log1p()
        return log_density(logs, process._replace(memory=odds / (1 + odds))) + uniform

    def of_scale(scale: Tensor) -> Tensor:
        own = prior.strength * (scale.log() - scale)
        return log_density(logs + (state.scale / scale).log(), process) + own

    spread = logs.new_full((), steps**-0.5)
    process = process._replace(sd=move_positive(process.sd, of_sd, spread, rng))
    odds = move_positive(process.memory / (1 - process.memory), of_odds, 3 * spread, rng)
    process = process._replace(memory=odds / (1 + odds))
    scale = move_positive(state.scale, of_scale, 2 * spread * process.sd, rng)
    return Shocked(logs + (state.scale / scale).log(), scale, process)


def pgds_shocks(
    counts: Tensor, exposure: Tensor, state: Shocked, prior: ShockPrior, rng: Rng
) -> Shocked:
    """counts, exposure: [chain, time], where the expected count is δ s × exposure."""
    if rng.fuses(_fused_pgds_shocks):
        process = ShockProcess(state.process.sd.clone(), state.process.memory.clone())
        state = Shocked(state.logs.clone(), state.scale.clone(), process)
        _fused_pgds_shocks(counts, exposure, state, prior, rng.next_key())
        return state
    return _move_process(_move_shocks(counts, exposure, state, prior, rng), prior, rng)
