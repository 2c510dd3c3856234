"""Stand-ins for a GPU, and a way to send the kernels to a real one."""

import copy
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from gputensor.kernels.random.special import definition as special
from gputensor.kernels.runtime import backend, constants
from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.kernels.runtime.tuples import leaves, map_tensors
from gputensor.models.auto.filters import bank

GPU = torch.device("cuda", 0)
# These return a value to the host, or a tensor whose size the host must first learn.
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
_READS |= {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
_READS |= {"linalg_solve", "linalg_inv", "linalg_cholesky", "linalg_eigh"}  # for their error codes


def _is_marked(tensor):
    return getattr(tensor, "pretended", False)


def _names_gpu(value):
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


def _mark(result):
    for tensor in tree_leaves(result):
        if isinstance(tensor, Tensor):
            tensor.pretended = True
    return result


def _has_fractions(values):
    return values.is_floating_point() and bool((values.nan_to_num(0, 0, 0).frac() != 0).any())


def _refuse_what_cuda_gets_wrong(name, args, kwargs):
    """By torch's documents and sources, and those of the CUDA libraries."""
    first = args[0] if args else None
    if name in ("sort", "argsort") and first.dtype == torch.bool:
        raise RuntimeError("CUDA cannot sort booleans before torch 2.6")
    if name in ("linalg_eigh", "linalg_eigvalsh") and first.shape[:-2].numel() > 32_000:
        raise RuntimeError("cuSOLVER refuses so many matrices")
    if name == "linalg_qr" and first.shape[-2] > 256 and first.shape[:-2].numel() > 1:
        raise RuntimeError("CUDA factorises such matrices one by one")
    if name == "poisson" and (first > 4000).any():
        raise RuntimeError("above 4,000, CUDA's Poisson draws are plain normal ones")
    if name == "topk" and not first.is_floating_point():
        raise RuntimeError("CUDA orders equal numbers otherwise than the CPU")
    if name in ("searchsorted", "bucketize") and not all(map(Tensor.is_contiguous, args[:2])):
        raise RuntimeError(f"torch warns that {name} must copy its arguments")
    varies = name in ("index_add", "scatter_add") and _has_fractions(args[3])
    if name == "cumsum" and _has_fractions(first):
        varies = 1 < first.numel() == first.shape[args[1] if args[1:] else kwargs["dim"]]
    if varies:
        raise RuntimeError(f"on CUDA this {name} rounds differently from run to run")


def _index_waits(index):
    """A mask must be counted, and a list or a CPU tensor copied."""
    return any(
        isinstance(part, list)
        or (
            isinstance(part, Tensor)
            and (part.dtype == torch.bool or _is_marked(part) != bool(part.ndim))
        )
        for part in (index if isinstance(index, tuple) else (index,))
    )


def _waits(name, args, there, here):
    """Whether the host would wait for all the GPU's queued work, as it does for any plain copy."""
    on_gpu = bool(args) and _is_marked(args[0])
    if name in ("__getitem__", "__setitem__"):
        return on_gpu and _index_waits(args[1])
    if name == "copy_":
        return on_gpu != _is_marked(args[1])
    if name in ("to", "cpu", "tensor", "as_tensor"):
        return here if on_gpu else there
    return on_gpu and (name in _READS or name == "new_tensor")


def _caller():
    """The line of the package that is being run."""
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("gputensor"):
        frame = frame.f_back
    return frame and f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"


class Pretence(TorchFunctionMode):
    """Marked CPU tensors pass for CUDA ones, and like those meet neither CPU tensors nor NumPy.

    waits: the lines at which the host has waited for the GPU. lost: whether a kernel has faulted.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.lost, self._used = [], False, False

    def on_use(self):
        """Called before any work on the GPU."""

    def reset_peak(self, _):
        """Unlike most of `torch.cuda`, this does not start CUDA."""
        if not self._used:
            raise RuntimeError("Invalid device argument 0: did you call init?")

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor)]
        marked = any(map(_is_marked, tensors))
        if function is torch.device:
            return function(*args, **kwargs)
        if marked and function == Tensor.device.__get__:
            return GPU
        if marked and name in ("numpy", "__array__"):
            raise TypeError("a CUDA tensor cannot become a NumPy array")
        positions = [
            one for one in (*args[1:], kwargs.get("device")) if isinstance(one, torch.device | str)
        ]
        there = any(map(_names_gpu, positions))
        here = name == "cpu" or any(str(one) == "cpu" for one in positions)
        if name == "to" and len(tensors) == 2:
            there, here = _is_marked(tensors[1]), not _is_marked(tensors[1])
        if marked or there:
            self.on_use()
            self._used = True
            if self.lost:
                raise RuntimeError("CUDA error: an illegal memory access was encountered")
        if _waits(name, args, there, here):
            self.waits.append(_caller())
        if name in ("__getitem__", "__setitem__") and _is_marked(args[0]):
            self._refuse_mixing(
                name, [args[0], *(one for one in args[2:] if isinstance(one, Tensor))]
            )
        elif name == "copy_":
            return function(*args, **kwargs)
        elif marked and not (name == "to" and len(tensors) == 2):
            self._refuse_mixing(name, tensors)
            _refuse_what_cuda_gets_wrong(name.rstrip("_"), args, kwargs)
        args, kwargs = tree_map(lambda one: "cpu" if _names_gpu(one) else one, (args, kwargs))
        result = function(*args, **kwargs)
        if there or here:
            if _is_marked(result) != there and any(result is one for one in tensors):
                result = result.clone()
            return _mark(result) if there else result
        return _mark(result) if marked else result

    @staticmethod
    def _refuse_mixing(name, tensors):
        if any(one.ndim and not _is_marked(one) for one in tensors):
            raise RuntimeError(f"{name} got tensors on both the CPU and the GPU")


@contextmanager
def pretend_gpu(pretence=None, *, checked=True):
    """It shows that no tensor strays between devices. The arithmetic is the CPU's.

    checked: whether every kernel counts as having passed its check.
    """
    generator, pretence = torch.Generator, pretence or Pretence()
    properties = mock.Mock(major=8, minor=0, total_memory=16 * 10**9)
    properties.name = "Pretended"
    stream = mock.Mock(cuda_stream=0)
    stream.record_event().synchronize.side_effect = lambda: pretence.waits.append(_caller())
    answers = {
        "device_count": 1,
        "mem_get_info": (2**33, 2**33),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "max_memory_allocated": 0,
        "get_device_properties": properties,
        "current_stream": stream,
    }
    with ExitStack() as stack:
        stack.enter_context(kernels_unmoved())
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(mock.patch("torch.cuda.reset_peak_memory_stats", pretence.reset_peak))
        stack.enter_context(mock.patch("torch.Generator", side_effect=lambda _=None: generator()))
        stack.enter_context(mock.patch.object(backend, "_loading_error", return_value=None))
        for operation in all_operations().values():
            faults = {GPU: None} if checked else {}
            stack.enter_context(mock.patch.multiple(operation, faults=faults, _warned=set()))
        stack.enter_context(pretence)
        yield GPU


_moving = []  # its last item, if it has any, is the device to which kernels are sent, or None


@contextmanager
def _moving_to(device):
    _moving.append(device)
    try:
        yield
    finally:
        _moving.pop()


def kernels_unmoved():
    """Undo `kernels_on`, for a test that compares the devices: its reference must be the CPU's."""
    return _moving_to(None)


def _forget_constants():
    constants._constant.cache_clear()
    special._tables.cache_clear()
    bank.dynamics_on.cache_clear()


@contextmanager
def real_gpu():
    """A pretended GPU has the same name, so the two must not get each other's kept tensors."""
    _forget_constants()
    try:
        with kernels_unmoved():
            yield
    finally:
        _forget_constants()


@contextmanager
def kernels_on(device):
    """Run the fused operations of CPU tensors on copies on the device."""
    run = Operation.__call__

    def there(operation, *arguments):
        tensors = [leaf for leaf in leaves(arguments) if isinstance(leaf, Tensor)]
        if tensors[0].device.type != "cpu" or _moving[-1] is None:
            return run(operation, *arguments)
        moved = map_tensors(lambda tensor: tensor.to(_moving[-1]), arguments)
        run(operation, *moved)
        flat = zip(
            operation.flatten(arguments), operation.flatten(moved), operation._written, strict=False
        )
        for given, results, written in flat:
            for tensor, result in zip(given, results, strict=True) if written else ():
                tensor.copy_(result)

    with mock.patch.object(Operation, "__call__", there), _moving_to(device):
        yield


def on_meta(value):
    """A copy of any of the package's objects, with its tensors on the meta device."""
    if isinstance(value, Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device="meta")
    if isinstance(value, torch.device):
        return torch.device("meta")
    if isinstance(value, tuple):
        return (
            tuple.__new__(type(value), map(on_meta, value))
            if type(value) is not torch.Size
            else value
        )
    if isinstance(value, list):
        return list(map(on_meta, value))
    if isinstance(value, dict):
        return {key: on_meta(item) for key, item in value.items()}
    if type(value).__module__.startswith("gputensor.") and hasattr(value, "__dict__"):
        moved = copy.copy(value)
        vars(moved).update(on_meta(vars(value)))
        return moved
    return value
