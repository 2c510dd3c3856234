"""The backward pass: a block for each chain, whose threads meet after each step."""

from numpy import ndarray

from gputensor.kernels.pgds.allocation.cuda import allocate_cell
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.backward.scalar import draw_tables, pass_exposure
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run_by_chain


@device_function
def _pass_backward(
    messages: Messages,
    factors: ndarray,
    dynamics: Dynamics,
    table_key: Key,
    split_key: Key,
) -> None:
    chain, (_, steps, rank) = cuda.blockIdx.x, factors.shape
    for step in range(steps - 1, -1, -1):
        if cuda.threadIdx.x == 0:
            pass_exposure(messages.exposure[chain], dynamics.retention[chain], step)
        for k in range(cuda.threadIdx.x, rank if step else 0, cuda.blockDim.x):
            row, earlier, element = (
                dynamics.carry[chain, k],
                factors[chain, step - 1],
                step * rank + k,
            )
            tables, fresh = draw_tables(
                messages.counts[chain, step, k], dynamics, chain, k, earlier,
                open_stream(table_key, chain, element),
            )  # fmt: skip
            messages.inflow[chain, k] += fresh
            allocate_cell(
                tables, row, earlier, messages.transitions[chain, k],
                messages.counts[chain, step - 1], open_stream(split_key, chain, element),
            )  # fmt: skip
        cuda.syncthreads()


def pgds_backward(messages: Messages, *rest: object) -> None:
    chains, _, rank = messages.counts.shape
    run_by_chain(_pass_backward, chains, rank, messages, *rest)
