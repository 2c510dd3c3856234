"""The rescaling move: a job is a step of a chain. The even steps go first, then the odd ones."""

import math

from numba import uint64
from numpy import ndarray

from gputensor.kernels.pgds.rescaling.definition import Rescaled, Terms
from gputensor.kernels.pgds.shocks.scalar import prior_gain, random_step
from gputensor.kernels.random.philox import Stream, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.scalar import lgamma_by_shift
from gputensor.kernels.runtime.jit import Share, inlined, jobs, reordered
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.hints import widest_vectors
from gputensor.kernels.runtime.launcher import Launcher


@inlined
def _fed(shape: float, inflow: float, growth: float) -> float:
    """A shape of the next step, once this step's factors have grown."""
    return inflow + growth * (shape - inflow)


@reordered
def _later_gain(
    shapes: ndarray, logs: ndarray, inflow: ndarray, growth: float, log_concentration: float
) -> float:
    widest_vectors()
    gain = 0.0
    for k in range(uint64(len(shapes))):
        old, new = shapes[k], _fed(shapes[k], inflow[k], growth)
        change = (new - old) * (logs[k] + log_concentration)
        gain += where(old > 0, change + (lgamma_by_shift(old) - lgamma_by_shift(new)), 0.0)
    return gain


@inlined
def _rescale_at(state: Rescaled, terms: Terms, chain: int, time: int, stream: Stream) -> None:
    factors, logs, shapes = state.factors[chain], state.logs[chain], state.shapes[chain]
    shocks, inflow, feeds = state.shocks[chain], terms.inflow[chain], time + 1 < len(factors)
    step, threshold, _ = random_step(terms.spread[chain, 0], stream)
    growth, rise = math.exp(step), math.expm1(step) * terms.concentration
    sd, memory = terms.process.sd[chain, 0], terms.process.memory[chain, 0]
    gain = prior_gain(shocks, time, -step, sd, memory)
    for k in range(len(inflow)):
        gain += shapes[time, k] * step - rise * factors[time, k]
    if feeds:
        unit = math.log(terms.concentration)
        gain += _later_gain(shapes[time + 1], logs[time + 1], inflow, growth, unit)
    if not threshold < gain:
        return
    shocks[time] -= step
    for k in range(len(inflow)):
        factors[time, k] *= growth
        logs[time, k] += step
        if feeds and shapes[time + 1, k] > 0:
            shapes[time + 1, k] = _fed(shapes[time + 1, k], inflow[k], growth)


@jobs
def _rescale_half(
    share: Share, state: Rescaled, terms: Terms, key: Key, first: int, each: int
) -> None:
    for job in range(share.start, share.stop, share.step):
        chain, time = job // each, first + 2 * (job % each)
        _rescale_at(state, terms, chain, time, open_stream(key, chain, time))


def pgds_rescaling(launcher: Launcher, state: Rescaled, terms: Terms, key: Key) -> None:
    chains, steps = state.shocks.shape
    for first in range(min(2, steps)):
        each = (steps - first + 1) // 2
        launcher.run(_rescale_half, chains * each, state, terms, key, first, each)
