"""Choose the device, and between the torch definitions and the fused launches."""

import logging
from functools import cache
from importlib.util import find_spec
from typing import Any, Literal

import torch

from gputensor.kernels.runtime.errors import InputError

Backend = Literal["auto", "torch", "fused"]
# A tensor, or inside a fused launch the array that shares its memory.
Array = Any


def resolve_device(device: str | torch.device) -> torch.device:
    """Return `device` if this machine can hold float64 tensors on it."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N'") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{chosen}' is not available: torch {torch.__version__} sees "
            f"{torch.cuda.device_count()} CUDA device(s); use the device 'cpu'"
        )
    try:
        return torch.empty(1, dtype=torch.float64, device=chosen).device
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(
            f"device '{chosen}' is not available, or has no float64; use the device 'cpu'"
        ) from None


def cuda_remedy() -> str:
    """The extra must be for the release of CUDA that torch was built with."""
    major = int((torch.version.cuda or "13").partition(".")[0])
    if major < 12:
        return f"install a torch for CUDA 12 or later, not {torch.version.cuda}, and numba-cuda"
    extra = "cuda12" if major == 12 else "cuda"
    return f"install numba-cuda, as with pip install '.[{extra}]' in a clone of gputensor"


@cache
def has_cuda_extra() -> bool:
    return find_spec("numba_cuda") is not None


@cache
def _note_slow_cuda() -> None:
    logging.getLogger("gputensor").warning(
        "CUDA runs the plain torch definitions; for the faster fused kernels, %s", cuda_remedy()
    )


def is_fused(backend: Backend, device: torch.device) -> bool:
    """Whether `backend` means the fused launches on `device`."""
    if backend not in ("auto", "torch", "fused"):
        raise InputError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}")
    if backend == "torch":
        return False
    if device.type == "cpu" or (device.type == "cuda" and has_cuda_extra()):
        return True
    if backend == "fused" and device.type != "meta":
        remedy = cuda_remedy() if device.type == "cuda" else "use the backend 'torch'"
        raise InputError(f"there are no fused kernels for '{device}'; {remedy}")
    if device.type == "cuda":
        _note_slow_cuda()
    return backend == "fused"
