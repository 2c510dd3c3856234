"""The moves of one chain's shocks."""

import math

from numba import uint64
from numpy import ndarray

from gputensor.kernels.pgds.shocks.definition import STRETCH_SPREAD, ShockPrior
from gputensor.kernels.random.metropolis import LONGEST_STEP
from gputensor.kernels.random.philox import Stream, open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import cos_and_sin
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import inlined, routine, scalar


@scalar
def random_step(spread: float, stream: Stream) -> tuple[float, float, Stream]:
    """As `random_steps`."""
    turn, stream = uniform(stream)
    threshold, stream = uniform(stream)
    cosine, sine = cos_and_sin(math.pi * (turn - 0.5))
    step = 2 * spread * sine / abs(cosine)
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
def _log_density(logs: ndarray, shift: float, sd: float, memory: float, terms: ndarray) -> float:
    """Of the logs plus a shift."""
    variance, first = sd * sd * (1 - memory * memory), (logs[0] + shift) / sd
    for time in threads.own_between(1, len(logs)):
        terms[time] = (logs[time] + shift - memory * (logs[time - uint64(1)] + shift)) ** 2
    energy = first * first + threads.total_of(terms, 1, len(logs)) / variance
    return -(energy + (len(logs) - 1) * math.log(variance)) / 2 - math.log(sd)


@inlined
def _gain_of_sd(sd: float, step: float, prior: ShockPrior) -> float:
    return -step * (2 * (math.log(sd) - prior.mean) + step) / (2 * prior.sd * prior.sd)


@inlined
def move_each_shock(
    counts: ndarray,
    exposure: ndarray,
    logs: ndarray,
    numbers: tuple[float, float, float],
    key: Key,
    chain: int,
) -> None:
    """numbers: δ, σ and ρ. The even steps go first, and then the odd ones."""
    scale, sd, memory = numbers
    precision = 1 / (sd * sd * (1 - memory * memory))
    for first in range(2):
        for time in range(first + 2 * threads.thread_rank(), len(logs), 2 * threads.group_size()):
            spread = 1 / math.sqrt(counts[time] + precision)
            step, threshold, _ = random_step(spread, open_stream(key, chain, 1 + time))
            rate = scale * exposure[time] * math.exp(logs[time])
            gain = counts[time] * step - rate * math.expm1(step)
            if threshold < gain + prior_gain(logs, time, step, sd, memory):
                logs[time] += step
        threads.barrier()


@inlined
def stretch_shocks(
    counts: ndarray,
    exposure: ndarray,
    logs: ndarray,
    numbers: tuple[float, float, float],
    prior: ShockPrior,
    terms: ndarray,
    stream: Stream,
) -> tuple[float, Stream]:
    """Returns the new σ."""
    scale, sd, _ = numbers
    step, threshold, stream = random_step(STRETCH_SPREAD, stream)
    stretch = math.exp(step)
    for time in threads.own(len(logs)):
        old, new = logs[time], logs[time] * stretch
        cost = scale * exposure[time] * (math.exp(new) - math.exp(old))
        terms[time] = counts[time] * (new - old) - cost
    if not threshold < _gain_of_sd(sd, step, prior) + threads.total_of(terms, 0, len(logs)):
        return sd, stream
    for time in threads.own(len(logs)):
        logs[time] *= stretch
    threads.barrier()
    return sd * stretch, stream


@inlined
def move_process(
    logs: ndarray,
    numbers: tuple[float, float, float],
    prior: ShockPrior,
    terms: ndarray,
    stream: Stream,
) -> tuple[float, float, float]:
    (scale, sd, memory), spread = numbers, 1 / math.sqrt(len(logs))
    density = _log_density(logs, 0.0, sd, memory, terms)

    step, threshold, stream = random_step(spread, stream)
    proposed = _log_density(logs, 0.0, sd * math.exp(step), memory, terms)
    if threshold < proposed - density + _gain_of_sd(sd, step, prior):
        sd, density = sd * math.exp(step), proposed

    step, threshold, stream = random_step(3 * spread, stream)
    old = memory / (1 - memory)
    odds = old * math.exp(step)
    proposed = _log_density(logs, 0.0, sd, odds / (1 + odds), terms)
    if threshold < proposed - density + step - 2 * (math.log1p(odds) - math.log1p(old)):
        memory, density = odds / (1 + odds), proposed

    step, threshold, stream = random_step(2 * spread * sd, stream)
    gain = _log_density(logs, -step, sd, memory, terms) - density
    if threshold < gain + prior.strength * (step - scale * math.expm1(step)):
        scale *= math.exp(step)
        for time in threads.own(len(logs)):
            logs[time] -= step
    return scale, sd, memory
