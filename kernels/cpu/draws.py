"""Elementwise draws. parameter and out: [row, element]; key: (seed, first row, launch number)."""

from numba import int64, prange
from numpy import ndarray

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar import draws, philox


@cpu_launch
def uniform(_: ndarray, key: tuple[int, int, int], out: ndarray) -> None:
    for cell in prange(out.size):
        row, element = divmod(int64(cell), out.shape[1])
        out[row, element] = philox.uniform(philox.open_stream(key, row, element))[0]


@cpu_launch
def normal(_: ndarray, key: tuple[int, int, int], out: ndarray) -> None:
    for cell in prange(out.size):
        row, element = divmod(int64(cell), out.shape[1])
        out[row, element] = draws.normal(philox.open_stream(key, row, element))[0]


@cpu_launch
def poisson(rate: ndarray, key: tuple[int, int, int], out: ndarray) -> None:
    for cell in prange(out.size):
        row, element = divmod(int64(cell), out.shape[1])
        stream = philox.open_stream(key, row, element)
        out[row, element] = draws.poisson(rate[row, element], stream)[0]


@cpu_launch
def bessel(root: ndarray, key: tuple[int, int, int], out: ndarray) -> None:
    for cell in prange(out.size):
        row, element = divmod(int64(cell), out.shape[1])
        stream = philox.open_stream(key, row, element)
        out[row, element] = draws.bessel(root[row, element], stream)[0]


@cpu_launch
def binomial(trials: ndarray, chance: ndarray, key: tuple[int, int, int], out: ndarray) -> None:
    for cell in prange(out.size):
        row, element = divmod(int64(cell), out.shape[1])
        stream = philox.open_stream(key, row, element)
        out[row, element] = draws.binomial(trials[row, element], chance[row, element], stream)[0]
