"""Run kernels on torch's own memory, device and current stream. This is CUDA's `Launcher`.

It is the only module that imports `numba.cuda`.
"""

import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, cast

import numba
import numpy as np
import torch
from cuda.core import LaunchConfig, Stream, launch
from torch import Tensor

from gputensor.kernels.runtime.compilation import around, cached, noticing
from gputensor.kernels.runtime.gpu.packed_arguments import Columns, numba_type, pack, unpacker
from gputensor.kernels.runtime.jit import Function, Share
from gputensor.kernels.runtime.lanes.hints import smallest_code
from gputensor.kernels.runtime.launcher import Need
from gputensor.kernels.runtime.tuples import leaves, map_tensors

# numba-cuda 0.30 uses what NumPy 2.5 deprecates, and a program may have made warnings errors.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from numba import cuda
    from numba.cuda.core import event

LANES, PREFERS_FLOAT32 = 1, True
# At 255 registers a thread, a block of twice this size is the most that a GPU takes.
BLOCK, WARP = 128, 32
# More threads than this gain nothing, and each takes several jobs instead.
MAX_THREADS = 2**20
_SCRATCH_SHARE = 6  # of the device's memory, as its inverse
# A large GPU has about so many warps at a time. Uneven jobs share one only once they are more.
_WARPS = 2048
_work: Any = None  # see `around`
_unpack: Any = None
_hint: Any = None
# numba-cuda has its own copy of the events, which must accept the listener of the notice.
event.Listener.register(numba.core.event.Listener)


def _load_array_support() -> None:
    """numba-cuda 0.30 reads `np.row_stack` when it loads this module, and NumPy 2.5 has none.

    The name is there for that import only, so no other library mistakes NumPy's version.
    """
    if hasattr(np, "row_stack"):
        return
    vars(np)["row_stack"] = lambda arrays: np.vstack(arrays)
    try:
        import_module("numba.cuda.np.arrayobj")
    finally:
        del vars(np)["row_stack"]


_load_array_support()


class Kernel(NamedTuple):
    compiled: Any  # Numba's
    loaded: Any  # on one device


_kernels: dict[tuple[Any, ...], Kernel] = {}


def device_function(function: Function) -> Function:
    """Compile a function that only a GPU runs."""
    return cast(Function, cuda.jit(device=True)(function))


@device_function
def _no_hint() -> None:
    pass


def _by_shares(words: tuple[Any, ...]) -> None:
    """A block's first axis is the thread group, and its second the workers."""
    _hint()
    worker = cuda.blockIdx.x * cuda.blockDim.y + cuda.threadIdx.y
    jobs, threads, arguments = _unpack(words)
    if worker < threads:
        _work(Share(worker, worker, jobs, threads), *arguments)


@cache
def _scratch_bytes(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).total_memory // _SCRATCH_SHARE


def workers(jobs: int, bytes_each: int = 0, device: torch.device | None = None) -> int:
    room = _scratch_bytes(device) // bytes_each if bytes_each else MAX_THREADS
    return max(min(jobs, MAX_THREADS, room), 1)


def choose_group_size(jobs: int, items: int, *, partly_serial: bool = False) -> int:
    if jobs >= WARP * _WARPS:
        return 1
    # Further warps only repeat the serial steps, which pays while the GPU has idle ones.
    most_blocks = _WARPS // (8 if partly_serial else 2)
    return min(-(-max(items, 1) // WARP) * WARP, BLOCK if jobs <= most_blocks else WARP)


def scratch(jobs: int, needs: Sequence[Need], device: torch.device) -> list[Any]:
    kinds = [(getattr(torch, need[0]), need[1:]) for need in needs]
    count = workers(jobs, sum(kind.itemsize * math.prod(shape) for kind, shape in kinds), device)
    return [torch.empty((count, 1, *shape), dtype=kind, device=device) for kind, shape in kinds]


def lane_scratch(
    workers: int, shape: Sequence[int], device: torch.device, dtype: torch.dtype = torch.float64
) -> Any:
    numbers = torch.empty((workers, *shape), dtype=dtype, device=device)
    return Columns(numbers, False, numbers)  # it holds nothing yet, so any order will do


def spaced_sums(sums: Tensor, cells: int) -> Tensor:
    """[member, thread]: zeros, for threads that each add up evenly spaced cells of one member."""
    return sums.new_zeros(len(sums), -(-workers(len(sums) * cells) // len(sums)))


def by_row(value: Any, *, written: bool = False) -> Any:
    def lay_out(tensor: Tensor) -> Columns:
        if not tensor.numel() or tensor.numel() in tensor.shape:  # both orders are the same
            return Columns(tensor, False, tensor)
        backwards = tuple(range(tensor.ndim))[::-1]
        return Columns(tensor, written, tensor.permute(backwards).contiguous().permute(backwards))

    return map_tensors(lay_out, value)


def run(
    work: Callable[..., None],
    jobs: int,
    *arguments: Any,
    threads: int = 0,
    uneven: bool = False,
    group_size: int = 1,
) -> None:
    threads, together = threads or workers(jobs), BLOCK
    if group_size > 1:
        together = 1
    elif uneven:
        together = min(-(-threads // _WARPS), WARP)
    every = leaves(arguments)
    start(work, (jobs, threads, arguments), every, -(-threads // together), (group_size, together))
    for leaf in every:
        if type(leaf) is Columns and leaf.written:
            leaf.given.copy_(leaf.laid_out)


def _compile(work: Any, arguments: tuple[Any, ...], words: list[Any]) -> Kernel:
    """For the current device."""
    kind = numba_type(arguments)
    variant = hashlib.sha256(str(kind).encode()).hexdigest()[:8]
    hint = smallest_code if getattr(work, "is_long", False) else _no_hint
    function = around(work, _by_shares, variant, _unpack=unpacker(kind), _hint=hint)
    with noticing(work, event, "numba-cuda:run_pass"):
        # No other code is linked in, so optimising at the link would only take time.
        dispatcher = cached(cuda.jit, function, (numba.typeof(tuple(words)),), lto=False)
    (compiled,) = dispatcher.overloads.values()
    return Kernel(compiled, compiled.library.get_cufunc().kernel)


@cache
def _stream(handle: int, device: torch.device) -> Any:
    return Stream.from_handle(handle)


def start(
    work: Any, arguments: tuple[Any, ...], every: list[Any], blocks: int, block: tuple[int, int]
) -> Kernel:
    """Queue the kernel. Torch reuses freed memory in stream order, so nothing need wait for it.

    arguments: the numbers of jobs and of workers, and the work's own, whose leaves are `every`.
    """
    device = next(leaf.device for leaf in every if isinstance(leaf, Tensor))
    words, key = pack([*arguments[:2], *every])
    with torch.cuda.device(device), cuda.gpus[device.index or 0]:
        if (kernel := _kernels.get((work, key, device))) is None:
            kernel = _kernels[work, key, device] = _compile(work, arguments, words)
        stream = _stream(torch.cuda.current_stream(device).cuda_stream, device)
        launch(stream, LaunchConfig(grid=blocks, block=block), kernel.loaded, *words)
    return kernel
