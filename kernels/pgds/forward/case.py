"""A forward pass over small and large counts."""

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.runtime.cases import CHAINS, KEY, RANK, STEPS, Case, Source


def pgds_forward(source: Source) -> list[Case]:
    counts = source.between(0.5, 900, CHAINS, STEPS, RANK).floor()
    rates, first_mean = source.between(2, 60, CHAINS, STEPS), source.between(0.1, 1, CHAINS, RANK)
    transition = source.between(1e-3, 1, CHAINS, RANK, RANK)
    dynamics = Dynamics(transition, source.between(0.5, 1, CHAINS), first_mean / 3, 2.0)
    return [(counts, rates, first_mean, dynamics, KEY, 0 * counts, 0 * counts)]
