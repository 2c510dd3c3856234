"""Elementwise CRT draws over [row, element]."""

from numba import int64, prange
from numpy import ndarray

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.scalar.crt import crt
from gputensor.kernels.scalar.philox import open_stream


@cpu_launch
def launch(
    customers: ndarray, concentration: ndarray, tables: ndarray, key: tuple[int, int, int]
) -> None:
    for cell in prange(tables.size):
        row, element = divmod(int64(cell), tables.shape[1])
        stream = open_stream(key, row, element)
        tables[row, element] = crt(customers[row, element], concentration[row, element], stream)[0]
