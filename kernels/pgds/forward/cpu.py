"""The forward pass: a thread takes whole chains."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.forward.scalar import factor_shape, settle_factor
from gputensor.kernels.random.gamma.cpu import new_scratch
from gputensor.kernels.random.gamma.scalar import log_gamma_run
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import LANES, allocating, run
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
    scratch = new_scratch(rank + LANES)
    for chain in range(share.start, share.stop):
        for step in range(steps):
            drawn, own, rate = logs[chain, step], factors[chain, step], rates[chain, step]
            for k in range(rank):
                drawn[k] = factor_shape(counts, first_mean, dynamics, factors, chain, step, k)
            log_gamma_run(drawn, scratch, key, chain, step * rank)
            for k in range(rank):
                drawn[k], own[k] = settle_factor(drawn[k], rate)


def pgds_forward(counts: Tensor, *rest: object) -> None:
    run(_pass_forward, len(counts), counts, *rest)
