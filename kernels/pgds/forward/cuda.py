"""The forward pass: a block for each chain, whose threads wait at a barrier after each step."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.scalar import settle_factor
from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import choose_group_size, device_function, run
from gputensor.kernels.runtime.gpu.thread_group import barrier, group_size, thread_rank
from gputensor.kernels.runtime.jit import Share


@device_function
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
    for chain in range(share.start, share.stop, share.step):
        for step in range(steps):
            for k in range(thread_rank(), rank, group_size()):
                mean = first_mean[chain, k]
                if step:
                    carried = dot(dynamics.carry[chain, k], factors[chain, step - 1])
                    mean = carried + dynamics.inflow[chain, k]
                shape = counts[chain, step, k] + dynamics.concentration * mean
                drawn = log_gamma(shape, open_stream(key, chain, step * rank + k))[0]
                at = chain, step, k
                logs[at], factors[at] = settle_factor(drawn, rates[chain, step])
            barrier()


def pgds_forward(counts: Tensor, *rest: object) -> None:
    chains, _, rank = counts.shape
    run(_pass_forward, chains, counts, *rest, group_size=choose_group_size(chains, rank))
