"""The forward pass: a thread takes whole chains."""

from numba import uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.scalar import carry_over, new_carrier, settle_factor
from gputensor.kernels.random.gamma.cpu import new_scratch
from gputensor.kernels.random.gamma.scalar import log_gamma_run
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share


@allocating
def _pass_forward(
    share: Share,
    counts: ndarray,
    rates: ndarray,
    first_mean: ndarray,
    dynamics: Dynamics,
    key: Key,
    factors: ndarray,
    logs: ndarray,
) -> None:
    _, steps, rank = factors.shape
    scratch = new_scratch(rank)
    for chain in range(share.start, share.stop):
        carrier, inflow = new_carrier(dynamics.carry[chain]), dynamics.inflow[chain]
        for step in range(steps):
            drawn, own, rate = logs[chain, step], factors[chain, step], rates[chain, step]
            for k in range(uint64(rank)):
                mean = carrier.carried[k] + inflow[k] if step else first_mean[chain, k]
                drawn[k] = counts[chain, step, k] + dynamics.concentration * mean
            log_gamma_run(drawn, scratch, key, chain, step * rank)
            for k in range(uint64(rank)):
                drawn[k], own[k] = settle_factor(drawn[k], rate)
            carry_over(own, carrier)


def pgds_forward(counts: Tensor, *rest: object) -> None:
    run(_pass_forward, len(counts), counts, *rest)
