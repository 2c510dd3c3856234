"""A backward pass over small and large counts."""

from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.runtime.cases import CHAINS, KEY, RANK, STEPS, Case, Source

_OTHER_KEYS = (3, 5, 8), (3, 5, 9)


def pgds_backward(source: Source) -> list[Case]:
    counts = source.between(0.5, 900, CHAINS, STEPS, RANK).floor()
    factors = source.between(0.03, 30, *counts.shape)
    transition = source.between(1e-3, 1, CHAINS, RANK, RANK)
    inflow, exposure = (
        source.between(0.1, 9, CHAINS, RANK),
        source.between(0.1, 3, CHAINS, STEPS + 1),
    )
    dynamics = Dynamics(transition, source.between(0.5, 1, CHAINS), inflow, 2.0)
    messages = Messages(counts, exposure, 0 * transition, 0 * inflow)
    return [(messages, factors, dynamics, KEY, *_OTHER_KEYS)]
