"""The fused forward pass: a thread takes whole chains."""

from numba import prange
from numpy import ndarray

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar.allocation import dot
from gputensor.kernels.scalar.pgds_forward import draw_factor
from gputensor.kernels.scalar.philox import open_stream


@cpu_launch
def launch(
    counts: ndarray,
    rates: ndarray,
    first_mean: ndarray,
    transition: ndarray,
    concentration: float,
    key: tuple[int, int, int],
    factors: ndarray,
) -> None:
    chains, steps, rank = factors.shape
    for chain in prange(chains):
        for step in range(steps):
            for k in range(rank):
                mean = first_mean[chain, k]
                if step:
                    mean = dot(transition[chain, k], factors[chain, step - 1])
                factors[chain, step, k] = draw_factor(
                    counts[chain, step, k] + concentration * mean,
                    rates[chain, step],
                    open_stream(key, chain, step * rank + k),
                )
