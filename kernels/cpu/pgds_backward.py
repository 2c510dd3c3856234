"""The fused backward pass: a thread takes whole chains."""

import numpy as np
from numba import prange

from gputensor.kernels.cpu.allocation import new_scratch
from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.pgds_backward import Messages
from gputensor.kernels.scalar import scalar
from gputensor.kernels.scalar.allocation import allocate_run
from gputensor.kernels.scalar.pgds_backward import draw_tables, pass_exposure
from gputensor.kernels.scalar.philox import open_stream


@scalar
def _pass_chain(
    messages: Messages,
    factors: np.ndarray,
    transition: np.ndarray,
    concentration: float,
    table_key: tuple[int, int, int],
    split_key: tuple[int, int, int],
    chain: int,
) -> None:
    counts, (steps, rank) = messages.counts[chain], factors.shape
    components, earlier = np.arange(rank), np.empty(rank, np.int64)
    tables, scratch = np.empty(rank), new_scratch(rank)
    for step in range(steps - 1, 0, -1):
        pass_exposure(messages.exposure[chain], step)
        for k in range(rank):
            stream = open_stream(table_key, chain, step * rank + k)
            tables[k] = draw_tables(
                counts[step, k], transition[k], factors[step - 1], concentration, stream
            )
            earlier[k] = step - 1
        # Splitting tables over sources is an allocation, with the transition matrix as loadings.
        allocate_run(
            components, earlier, tables, transition, factors, messages.transitions[chain], counts,
            scratch, split_key, chain, step * rank,
        )  # fmt: skip
    pass_exposure(messages.exposure[chain], 0)


@cpu_launch
def launch(
    messages: Messages,
    factors: np.ndarray,
    transition: np.ndarray,
    concentration: float,
    table_key: tuple[int, int, int],
    split_key: tuple[int, int, int],
) -> None:
    for chain in prange(len(factors)):
        _pass_chain(
            messages, factors[chain], transition[chain], concentration, table_key, split_key, chain
        )
