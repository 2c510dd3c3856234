"""The forward pass: a block for each chain, whose threads meet after each step."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.forward.scalar import factor_shape, settle_factor
from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run_by_chain


@device_function
def _pass_forward(
    counts: ndarray,
    rates: ndarray,
    first_mean: ndarray,
    dynamics: Dynamics,
    key: Key,
    factors: ndarray,
    logs: ndarray,
) -> None:
    chain, (_, steps, rank) = cuda.blockIdx.x, factors.shape
    for step in range(steps):
        for k in range(cuda.threadIdx.x, rank, cuda.blockDim.x):
            shape = factor_shape(counts, first_mean, dynamics, factors, chain, step, k)
            drawn = log_gamma(shape, open_stream(key, chain, step * rank + k))[0]
            logs[chain, step, k], factors[chain, step, k] = settle_factor(drawn, rates[chain, step])
        cuda.syncthreads()


def pgds_forward(counts: Tensor, *rest: object) -> None:
    run_by_chain(_pass_forward, len(counts), counts.shape[2], counts, *rest)
