"""Run kernels on torch's own memory, device and current stream. This is CUDA's `Launcher`.

It is the only module that imports `numba.cuda`.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numba
import numpy as np
import torch
from numba import cuda, types
from torch import Tensor

from gputensor.kernels.runtime.compiling import around, cached, noticing
from gputensor.kernels.runtime.jit import Function, Share
from gputensor.kernels.runtime.launcher import Need
from gputensor.kernels.runtime.tuples import leaves, map_tensors

LANES = 1
# At 255 registers a thread, a block of twice this size is the most that a GPU takes.
BLOCK, WARP = 128, 32
# More threads than this gain nothing, and each takes several jobs instead.
MAX_THREADS = 2**20
_SCRATCH_BYTES = 2**30
# Uneven jobs share a warp only once there are more of them than a large GPU has warps at a time.
_WARPS = 2048
_work: Any = None  # see `around`


@dataclass(frozen=True)
class _Columns:
    """A tensor in column-major order, so that neighbouring rows are read in one transaction."""

    given: Tensor
    written: bool
    laid_out: Tensor


def device_function(function: Function) -> Function:
    """Compile a function that uses atomics, barriers or its thread's index."""
    return cast(Function, cuda.jit(device=True)(function))


def _whole(arguments: tuple[Any, ...]) -> None:
    _work(*arguments)


def _by_shares(arguments: tuple[Any, ...]) -> None:
    worker, (jobs, threads, rest) = cuda.grid(1), arguments
    if worker < threads:
        _work(Share(worker, worker, jobs, threads), *rest)


def workers(jobs: int, bytes_each: int = 0) -> int:
    return max(min(jobs, MAX_THREADS, _SCRATCH_BYTES // max(bytes_each, 1)), 1)


def scratch(jobs: int, needs: Sequence[Need], device: torch.device) -> list[Any]:
    count = workers(jobs, sum(np.dtype(one).itemsize * math.prod(shape) for one, *shape in needs))
    return [
        torch.empty(count, 1, *shape, dtype=getattr(torch, dtype), device=device)
        for dtype, *shape in needs
    ]


def lane_scratch(workers: int, shape: Sequence[int], device: torch.device) -> Any:
    backwards = list(reversed(range(1 + len(shape))))
    numbers = torch.empty(*reversed(shape), workers, dtype=torch.float64, device=device)
    return by_row(numbers.permute(backwards))


def by_row(value: Any, *, written: bool = False) -> Any:
    def lay_out(tensor: Tensor) -> _Columns:
        backwards = list(reversed(range(tensor.ndim)))
        return _Columns(tensor, written, tensor.permute(backwards).contiguous().permute(backwards))

    return map_tensors(lay_out, value)


def run(
    work: Callable[..., None], jobs: int, *arguments: Any, threads: int = 0, uneven: bool = False
) -> None:
    threads = threads or workers(jobs)
    block = min(-(-threads // _WARPS), WARP) if uneven else BLOCK
    _launch(work, _by_shares, -(-threads // block), block, (jobs, threads, arguments))


def run_by_chain(work: Callable[..., None], chains: int, rank: int, *arguments: Any) -> None:
    """Call `work(*arguments)` in a block for each chain, whose threads share the components."""
    _launch(work, _whole, chains, min(-(-rank // WARP) * WARP, BLOCK), arguments)


def _numpy_dtype(tensor: Tensor) -> np.dtype:
    return np.dtype(str(tensor.dtype).removeprefix("torch."))


def numba_type(value: Any) -> Any:
    """Numba would take the layout from the strides, and compile anew for each size of one."""
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([numba_type(item) for item in value], type(value))
    if isinstance(value, Tensor | _Columns):
        tensor, layout = (value, "C") if isinstance(value, Tensor) else (value.laid_out, "F")
        return types.Array(numba.from_dtype(_numpy_dtype(tensor)), tensor.ndim, layout)
    return numba.typeof(value)


def _unmarked(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_unmarked, value))
    return value.laid_out if isinstance(value, _Columns) else value


def _launch(work: Any, template: Any, blocks: int, block: int, arguments: tuple[Any, ...]) -> None:
    start(work, template, numba_type(arguments), (blocks, block), _unmarked(arguments))
    for leaf in leaves(arguments):
        if isinstance(leaf, _Columns) and leaf.written:
            leaf.given.copy_(leaf.laid_out)


@cache
def _kernel(work: Any, template: Any, argument: Any, device: torch.device) -> Any:
    """Compiled for the current device."""
    with noticing(work):
        return cached(cuda.jit, around(work, template), (argument,))


def _on_device(tensor: Tensor) -> Any:
    """The same memory. Older releases of torch describe no unsigned tensor themselves."""
    description = {
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * tensor.itemsize for stride in tensor.stride()),
        "typestr": _numpy_dtype(tensor).str,
        "data": (tensor.data_ptr(), False),
        "version": 3,
    }
    return cuda.from_cuda_array_interface(description, owner=tensor, sync=False)


def start(
    work: Any, template: Any, argument: Any, grid: tuple[int, int], arguments: tuple[Any, ...]
) -> None:
    """Queue the kernel. Torch reuses freed memory in stream order, so nothing need wait for it."""
    device = next(leaf.device for leaf in leaves(arguments) if isinstance(leaf, Tensor))
    with torch.cuda.device(device), cuda.gpus[device.index], warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Grid size")  # few chains are the caller's choice
        stream = cuda.external_stream(torch.cuda.current_stream(device).cuda_stream)
        kernel = _kernel(work, template, argument, device)
        kernel[(*grid, stream)](map_tensors(_on_device, arguments))
