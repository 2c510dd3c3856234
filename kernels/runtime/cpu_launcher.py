"""Run jobs on as many threads as torch uses. This is the CPU's `Launcher`."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import numba
import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.compilation import around, cached, noticing
from gputensor.kernels.runtime.cpu_threads import as_callback, share_out
from gputensor.kernels.runtime.jit import Function
from gputensor.kernels.runtime.lanes.kinds import WIDTH
from gputensor.kernels.runtime.launcher import Need
from gputensor.kernels.runtime.tuples import map_tensors

LANES, PREFERS_FLOAT32 = WIDTH, False
_APART = 128  # bytes between workers: a processor fetches cache lines in pairs
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Numba's own pool, which it uses without OpenMP or TBB, aborts if two threads enter it.
_POOL = threading.Lock()
_work: Any = None  # see `around`


def allocating(function: Function) -> Function:
    """Compile a share of jobs that only the CPU runs, and that may so allocate."""
    return cast(Function, numba.njit(_nrt=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@allocating
def aligned(count: int, value: Any) -> np.ndarray:
    """So many copies of a number. A vector that straddles two cache lines takes twice as long."""
    room = np.full(count + LANES, value)
    return room[-numba.int64(room.ctypes.data) // room.itemsize % LANES :][:count]


def _entry(arguments: tuple[Any, ...], jobs: int, workers: int) -> None:
    callback, address = as_callback(_work, arguments)
    share_out(callback, address, jobs, workers)


@cache
def _entry_of(work: Any) -> Any:
    before = torch.get_num_threads()
    numba.get_num_threads()
    # Starting Numba's pool resets the OpenMP thread count that torch shares with it.
    if torch.get_num_threads() != before:
        torch.set_num_threads(before)
    return cached(numba.njit, around(work, _entry), nogil=True, _nrt=False, **_OPTIONS)


def workers(jobs: int, bytes_each: int = 0, device: torch.device | None = None) -> int:
    return max(min(jobs, torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS), 1)


def choose_group_size(jobs: int, items: int, *, partly_serial: bool = False) -> int:
    return 1


def scratch(jobs: int, needs: Sequence[Need], device: torch.device) -> list[Any]:
    count = workers(jobs)
    return [
        np.empty((count, 2 + _APART // (4 * math.prod(shape)), *shape), dtype)
        for dtype, *shape in needs
    ]


def lane_scratch(
    workers: int, shape: Sequence[int], device: torch.device, dtype: torch.dtype = torch.float64
) -> Any:
    size = workers * math.prod(shape) * LANES
    numbers = np.empty(size + LANES)
    # A vector must start at a multiple of its own size.
    first = -numbers.ctypes.data // 8 % LANES
    return numbers[first : first + size].reshape(workers, *shape, LANES)


def by_row(value: Any, *, written: bool = False) -> Any:
    return value


def run(
    work: Callable[..., None],
    jobs: int,
    *arguments: Any,
    threads: int = 0,
    uneven: bool = False,
    group_size: int = 1,
) -> None:
    entry, threads = _entry_of(work), threads or workers(jobs)
    arrays = map_tensors(Tensor.numpy, arguments)
    if not entry.overloads:
        with noticing(work):
            entry(arrays, 0, 1)
    if threads == 1:
        entry(arrays, jobs, 1)
        return
    before = numba.get_num_threads()
    if before != threads:
        numba.set_num_threads(threads)
    try:
        with _POOL:
            entry(arrays, jobs, threads)
    finally:
        if before != threads:
            numba.set_num_threads(before)
