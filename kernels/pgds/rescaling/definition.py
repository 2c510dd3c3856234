"""A Metropolis step along (c θₜ, sₜ / c) for each step.

The counts fix that product, so each alone would hardly move.
"""

import math
from typing import NamedTuple

from gputensor.kernels.pgds.shocks.prior import ShockProcess, halves, prior_gain
from gputensor.kernels.random.metropolis import random_steps
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Rescaled(NamedTuple):
    factors: Array  # [chain, time, component]
    logs: Array  # theirs
    shapes: Array  # of their gamma priors; zero for a factor that must stay zero
    shocks: Array  # [chain, time]: ln s


class Terms(NamedTuple):
    inflow: Array  # [chain, component]: the part of a shape that is not from the step before
    spread: Array  # [chain, 1]: a guess at the deviation of ln c
    process: ShockProcess
    concentration: float


@operation(writes=["state"])
def _fused_pgds_rescaling(state: Rescaled, terms: Terms, key: Key) -> None: ...


def pgds_rescaling(state: Rescaled, terms: Terms, rng: Rng) -> None:
    """In place."""
    if rng.fuses(_fused_pgds_rescaling):
        _fused_pgds_rescaling(state, terms, rng.next_key())
        return
    (factors, logs, shapes, shocks), concentration = state, terms.concentration
    steps, thresholds = random_steps(terms.spread.expand_as(shocks), rng)
    for own in halves(shocks.shape[1]):
        step, later = steps[:, own], slice(own.start + 1, None, 2)
        gain = shapes[:, own].sum(2) * step - step.expm1() * concentration * factors[:, own].sum(2)
        gain += prior_gain(shocks, own, -step, terms.process)
        old = shapes[:, later]
        feeding = slice(old.shape[1])
        new = terms.inflow[:, None].lerp(old, step[:, feeding, None].exp())
        changes = (new - old) * (logs[:, later] + math.log(concentration)) - new.lgamma()
        gain[:, feeding] += (changes + old.lgamma()).where(old > 0, 0.0).sum(2)
        accepted = thresholds[:, own] < gain
        step = step * accepted
        factors[:, own] *= step.exp()[..., None]
        logs[:, own] += step[..., None]
        shapes[:, later] = new.where(accepted[:, feeding, None] & (old > 0), old)
        shocks[:, own] -= step
