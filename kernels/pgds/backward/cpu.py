"""The backward pass: a thread takes whole chains."""

import numpy as np
from numba import uint64

from gputensor.kernels.pgds.allocation.cpu_rough import new_rough, roughen
from gputensor.kernels.pgds.allocation.cpu_runs import Weights, allocate_run, new_scratch
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.scalar import carry_over, draw_fresh, new_carrier, pass_exposure
from gputensor.kernels.random.crt.cpu import crt_run, new_packets
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share


@allocating
def _pass_backward(
    share: Share,
    messages: Messages,
    all_factors: np.ndarray,
    dynamics: Dynamics,
    table_key: Key,
    fresh_key: Key,
    split_key: Key,
) -> None:
    _, steps, rank = all_factors.shape
    components, zeros = np.arange(rank), np.zeros(rank, np.int64)
    tables, scratch = np.empty(rank), new_scratch(rank)
    concentrations, packets = np.empty(rank), new_packets()
    rough_carry, rough_factors = new_rough(rank, rank), new_rough(1, rank)
    for chain in range(share.start, share.stop):
        counts, factors, carry = messages.counts[chain], all_factors[chain], dynamics.carry[chain]
        roughen(carry, rough_carry)
        carrier, inflow = new_carrier(carry), dynamics.inflow[chain]
        for step in range(steps - 1, 0, -1):
            pass_exposure(messages.exposure[chain], dynamics.retention[chain], step)
            carry_over(factors[step - 1], carrier)
            for k in range(uint64(rank)):
                concentrations[k] = dynamics.concentration * (carrier.carried[k] + inflow[k])
            seating = open_stream(table_key, chain, step * rank)
            crt_run(counts[step], concentrations, seating, packets, tables)
            for k in range(rank):
                stream = open_stream(fresh_key, chain, step * rank + k)
                fresh = draw_fresh(tables[k], inflow[k], carrier.carried[k] + inflow[k], stream)
                tables[k] -= fresh
                messages.inflow[chain, k] += fresh
            # Splitting tables over sources is an allocation, with the transitions as loadings.
            earlier = Weights(factors[step - 1 : step], rough_factors)
            roughen(earlier.exact, earlier.rough)
            allocate_run(
                components,
                zeros,
                tables,
                Weights(carry, rough_carry),
                earlier,
                Tally(messages.transitions[chain], counts[step - 1 : step]),
                scratch,
                open_stream(split_key, chain, step * rank),
            )
        pass_exposure(messages.exposure[chain], dynamics.retention[chain], 0)


def pgds_backward(messages: Messages, *rest: object) -> None:
    run(_pass_backward, len(messages.counts), messages, *rest)
