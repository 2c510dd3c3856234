"""The moves of one chain's shocks."""

import math

from numpy import ndarray

from gputensor.kernels.pgds.shocks.definition import STRETCH_SPREAD, ShockPrior
from gputensor.kernels.random.metropolis import LONGEST_STEP
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.jit import inlined, routine, scalar


@scalar
def random_step(spread: float, stream: Stream) -> tuple[float, float, Stream]:
    """As `random_steps`."""
    turn, stream = uniform(stream)
    threshold, stream = uniform(stream)
    step = 2 * spread * math.tan(math.pi * (turn - 0.5))
    return min(max(step, -LONGEST_STEP), LONGEST_STEP), math.log(threshold), stream


@inlined
def prior_gain(logs: ndarray, time: int, step: float, sd: float, memory: float) -> float:
    variance = sd * sd * (1 - memory * memory)
    if time:
        loss = step * (2 * (logs[time] - memory * logs[time - 1]) + step) / variance
    else:
        loss = step * (2 * logs[0] + step) / (sd * sd)
    if time + 1 < len(logs):
        moved = memory * step
        loss += moved * (moved - 2 * (logs[time + 1] - memory * logs[time])) / variance
    return -loss / 2


@routine
def _log_density(logs: ndarray, shift: float, sd: float, memory: float) -> float:
    """Of the logs plus a shift."""
    variance, squares = sd * sd * (1 - memory * memory), 0.0
    for time in range(1, len(logs)):
        squares += (logs[time] + shift - memory * (logs[time - 1] + shift)) ** 2
    energy = ((logs[0] + shift) / sd) ** 2 + squares / variance
    return -(energy + (len(logs) - 1) * math.log(variance)) / 2 - math.log(sd)


@inlined
def _gain_of_sd(sd: float, step: float, prior: ShockPrior) -> float:
    return -step * (2 * (math.log(sd) - prior.mean) + step) / (2 * prior.sd * prior.sd)


@inlined
def move_shocks(
    counts: ndarray,
    exposure: ndarray,
    logs: ndarray,
    numbers: tuple[float, float, float],
    prior: ShockPrior,
    stream: Stream,
) -> tuple[float, Stream]:
    """numbers: δ, σ and ρ. Returns the new σ."""
    scale, sd, memory = numbers
    precision = 1 / (sd * sd * (1 - memory * memory))
    for time in range(len(logs)):
        step, threshold, stream = random_step(1 / math.sqrt(counts[time] + precision), stream)
        rate = scale * exposure[time] * math.exp(logs[time])
        gain = counts[time] * step - rate * math.expm1(step)
        if threshold < gain + prior_gain(logs, time, step, sd, memory):
            logs[time] += step
    step, threshold, stream = random_step(STRETCH_SPREAD, stream)
    gain, stretch = _gain_of_sd(sd, step, prior), math.exp(step)
    for time in range(len(logs)):
        old, new = logs[time], logs[time] * stretch
        gain += counts[time] * (new - old)
        gain -= scale * exposure[time] * (math.exp(new) - math.exp(old))
    if not threshold < gain:
        return sd, stream
    for time in range(len(logs)):
        logs[time] *= stretch
    return sd * stretch, stream


@inlined
def move_law(
    logs: ndarray, numbers: tuple[float, float, float], prior: ShockPrior, stream: Stream
) -> tuple[float, float, float]:
    (scale, sd, memory), spread = numbers, 1 / math.sqrt(len(logs))
    density = _log_density(logs, 0.0, sd, memory)

    step, threshold, stream = random_step(spread, stream)
    proposed = _log_density(logs, 0.0, sd * math.exp(step), memory)
    if threshold < proposed - density + _gain_of_sd(sd, step, prior):
        sd, density = sd * math.exp(step), proposed

    step, threshold, stream = random_step(3 * spread, stream)
    old = memory / (1 - memory)
    odds = old * math.exp(step)
    proposed = _log_density(logs, 0.0, sd, odds / (1 + odds))
    if threshold < proposed - density + step - 2 * (math.log1p(odds) - math.log1p(old)):
        memory, density = odds / (1 + odds), proposed

    step, threshold, stream = random_step(2 * spread * sd, stream)
    gain = _log_density(logs, -step, sd, memory) - density
    if threshold < gain + prior.strength * (step - scale * math.expm1(step)):
        scale *= math.exp(step)
        for time in range(len(logs)):
            logs[time] -= step
    return scale, sd, memory
