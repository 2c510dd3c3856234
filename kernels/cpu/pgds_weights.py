"""The fused update of the component weights: a thread takes whole chains."""

from numba import prange
from numpy import ndarray

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar.pgds_weights import rescale_weights


@cpu_launch
def launch(gammas: ndarray, own_rates: ndarray, coupling: ndarray, weights: ndarray) -> None:
    for chain in prange(len(weights)):
        rescale_weights(gammas[chain], own_rates[chain], coupling[chain], weights[chain])
