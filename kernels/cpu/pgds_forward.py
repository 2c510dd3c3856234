"""The fused forward pass: a thread takes whole chains."""

from numba import prange
from numpy import ndarray

from gputensor.kernels.cpu.gamma import new_scratch
from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar.allocation import dot
from gputensor.kernels.scalar.pgds_forward import draw_factors


@cpu_launch
def launch(
    counts: ndarray,
    rates: ndarray,
    first_mean: ndarray,
    transition: ndarray,
    concentration: float,
    key: tuple[int, int, int],
    factors: ndarray,
    logs: ndarray,
) -> None:
    chains, steps, rank = factors.shape
    for chain in prange(chains):
        scratch = new_scratch(rank)
        for step in range(steps):
            for k in range(rank):
                mean = first_mean[chain, k]
                if step:
                    mean = dot(transition[chain, k], factors[chain, step - 1])
                logs[chain, step, k] = counts[chain, step, k] + concentration * mean
            draw_factors(
                logs[chain, step], factors[chain, step], rates[chain, step], scratch, key, chain,
                step * rank,
            )  # fmt: skip
