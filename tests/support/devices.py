"""Stand-ins for a GPU, and a way to send the kernels to a real one."""

import copy
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.kernels.runtime.tuples import leaves, map_tensors

GPU = torch.device("cuda", 0)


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
    if name == "poisson" and (first > 4000).any():
        raise RuntimeError("above 4,000, CUDA's Poisson draws are plain normal ones")
    varies = name in ("index_add", "scatter_add") and _has_fractions(args[3])
    if name == "cumsum" and _has_fractions(first):
        varies = 1 < first.numel() == first.shape[args[1] if args[1:] else kwargs["dim"]]
    if varies:
        raise RuntimeError(f"on CUDA this {name} rounds differently from run to run")


class _Pretence(TorchFunctionMode):
    """Marked CPU tensors pass for CUDA ones, and like those meet neither CPU tensors nor NumPy."""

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
        places = [
            one for one in (*args[1:], kwargs.get("device")) if isinstance(one, torch.device | str)
        ]
        there = any(map(_names_gpu, places))
        here = name == "cpu" or any(str(one) == "cpu" for one in places)
        if name == "to" and len(tensors) == 2:
            there, here = _is_marked(tensors[1]), not _is_marked(tensors[1])
        elif name in ("__getitem__", "__setitem__") and _is_marked(args[0]):
            self._refuse_mixing(
                name, [args[0], *(one for one in args[2:] if isinstance(one, Tensor))]
            )
        elif name == "copy_":
            return function(*args, **kwargs)
        elif marked:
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
def pretend_gpu():
    """It shows that no tensor strays between devices. The arithmetic is the CPU's."""
    generator = torch.Generator
    properties = mock.Mock(major=8, minor=0, total_memory=16 * 10**9)
    properties.name = "Pretended"
    answers = {
        "device_count": 1,
        "mem_get_info": (2**33, 2**33),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "get_device_properties": properties,
        "current_stream": mock.Mock(),
    }
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(mock.patch("torch.Generator", side_effect=lambda _=None: generator()))
        stack.enter_context(
            mock.patch("gputensor.kernels.runtime.backend.has_cuda_extra", return_value=True)
        )
        for operation in all_operations().values():
            stack.enter_context(mock.patch.object(operation, "_verdicts", {GPU: True}))
        stack.enter_context(_Pretence())
        yield GPU


@contextmanager
def kernels_on(device):
    """Run the fused operations of CPU tensors on copies on the device."""
    run = Operation.__call__

    def there(operation, *arguments):
        tensors = [leaf for leaf in leaves(arguments) if isinstance(leaf, Tensor)]
        if tensors[0].device.type != "cpu":
            return run(operation, *arguments)
        moved = map_tensors(lambda tensor: tensor.to(device), arguments)
        run(operation, *moved)
        flat = zip(
            operation.flatten(arguments), operation.flatten(moved), operation._written, strict=False
        )
        for given, results, written in flat:
            for tensor, result in zip(given, results, strict=True) if written else ():
                tensor.copy_(result)

    with mock.patch.object(Operation, "__call__", there):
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
