"""The backward pass: a block for each chain, whose threads wait at a barrier after each step."""

from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.pgds.allocation.cuda import allocate_cell
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.scalar import draw_fresh, pass_exposure
from gputensor.kernels.random.crt.scalar import crt
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import choose_group_size, device_function, run
from gputensor.kernels.runtime.gpu.thread_group import barrier, group_size, is_leader, thread_rank
from gputensor.kernels.runtime.jit import Share


@device_function
def _pass_backward(
    share: Share,
    messages: Messages,
    factors: ndarray,
    dynamics: Dynamics,
    table_key: Key,
    fresh_key: Key,
    split_key: Key,
) -> None:
    _, steps, rank = factors.shape
    for chain in range(share.start, share.stop, share.step):
        for step in range(steps - 1, -1, -1):
            if is_leader():
                pass_exposure(messages.exposure[chain], dynamics.retention[chain], step)
            for k in range(thread_rank(), rank if step else 0, group_size()):
                earlier, element = factors[chain, step - 1], step * rank + k
                count, inflow = messages.counts[chain, step, k], dynamics.inflow[chain, k]
                if count == 0:
                    continue
                mean = dot(dynamics.carry[chain, k], earlier) + inflow
                seating = open_stream(table_key, chain, element)
                sorting = open_stream(fresh_key, chain, element)
                tables = crt(count, dynamics.concentration * mean, seating)
                fresh = draw_fresh(tables, inflow, mean, sorting)
                messages.inflow[chain, k] += fresh
                allocate_cell(
                    tables - fresh,
                    dynamics.carry[chain, k],
                    earlier,
                    messages.transitions[chain, k],
                    messages.counts[chain, step - 1],
                    open_stream(split_key, chain, element),
                )
            barrier()


def pgds_backward(messages: Messages, *rest: object) -> None:
    chains, _, rank = messages.counts.shape
    run(_pass_backward, chains, messages, *rest, group_size=choose_group_size(chains, rank))
