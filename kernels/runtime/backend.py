"""Choose the device, and between the torch definitions and the fused launches."""

import re
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal

import torch

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.kernels.runtime.processes import describe_error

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
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = re.split(r"\n|\. ", str(error).strip())[0]  # torch goes on with pages of advice
        raise InputError(
            f"device '{chosen}' is not available for float64 tensors ({reason}); "
            "use the device 'cpu'"
        ) from None


def _installation() -> str:
    """The extra must be for the release of CUDA that torch was built with."""
    extra = "cuda12" if (torch.version.cuda or "").startswith("12.") else "cuda"
    return f"pip install '.[{extra}]' in a clone of gputensor"


@cache
def _loading_error() -> str | None:
    if find_spec("numba_cuda") is None:
        return f"numba-cuda is not installed; run {_installation()}"
    try:
        import_module("gputensor.kernels.runtime.cuda_launcher")
    except Exception as error:  # packages that do not fit each other may raise anything
        return f"numba-cuda does not load ({describe_error(error)}); run {_installation()}"
    return None


def cuda_obstacle() -> str | None:
    """What keeps every fused kernel off the device "cuda", and the remedy if there is one."""
    if torch.version.hip:
        return "they need an NVIDIA GPU, and this torch is built for AMD's ROCm"
    if int((torch.version.cuda or "13").partition(".")[0]) < 12:
        return f"they need a torch for CUDA 12 or later, not {torch.version.cuda}"
    return _loading_error()


@cache
def _note_slow_cuda(obstacle: str) -> None:
    logger.warning(
        "the GPU runs the plain torch definitions, and not the faster fused kernels: %s", obstacle
    )


def is_fused(backend: Backend, device: torch.device) -> bool:
    """Whether `backend` means the fused launches on `device`."""
    if backend not in ("auto", "torch", "fused"):
        raise InputError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}")
    if backend == "torch":
        return False
    if device.type == "cpu":
        return True
    if device.type == "meta":
        return backend == "fused"
    obstacle = cuda_obstacle() if device.type == "cuda" else "use the backend 'torch'"
    if obstacle and backend == "fused":
        raise InputError(f"there are no fused kernels for '{device}': {obstacle}")
    if obstacle and device.type == "cuda":
        _note_slow_cuda(obstacle)
    return not obstacle
