"""The backward pass: a thread takes whole chains."""

import numpy as np

from gputensor.kernels.pgds.allocation.cpu_rough import new_rough, roughen
from gputensor.kernels.pgds.allocation.cpu_runs import Weights, allocate_run, new_scratch
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.backward.scalar import draw_tables, pass_exposure
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import LANES, allocating, run
from gputensor.kernels.runtime.jit import Share


@allocating
def _pass_backward(
    share: Share,
    messages: Messages,
    all_factors: np.ndarray,
    dynamics: Dynamics,
    table_key: Key,
    split_key: Key,
) -> None:
    _, steps, rank = all_factors.shape
    components, zeros = np.arange(rank), np.zeros(rank, np.int64)
    tables, scratch = np.empty(rank), new_scratch(rank)
    rough_carry, rough_factors = new_rough(rank, rank), new_rough(1, rank)
    for chain in range(share.start, share.stop):
        counts, factors, carry = messages.counts[chain], all_factors[chain], dynamics.carry[chain]
        roughen(carry, rough_carry)
        for step in range(steps - 1, 0, -1):
            pass_exposure(messages.exposure[chain], dynamics.retention[chain], step)
            for k in range(rank):
                stream = open_stream(table_key, chain, step * rank + k)
                tables[k], fresh = draw_tables(
                    counts[step, k], dynamics, chain, k, factors[step - 1], stream, LANES
                )
                messages.inflow[chain, k] += fresh
            # Splitting tables over sources is an allocation, with the transitions as loadings.
            earlier = Weights(factors[step - 1 : step], rough_factors)
            roughen(earlier.exact, earlier.rough)
            allocate_run(
                components, zeros, tables, Weights(carry, rough_carry), earlier,
                Tally(messages.transitions[chain], counts[step - 1 : step]), scratch, split_key,
                chain, step * rank,
            )  # fmt: skip
        pass_exposure(messages.exposure[chain], dynamics.retention[chain], 0)


def pgds_backward(messages: Messages, *rest: object) -> None:
    run(_pass_backward, len(messages.counts), messages, *rest)
