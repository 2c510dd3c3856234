"""Choose the device, and between the torch definitions and the fused launches."""

from typing import Any, Literal

import torch

from gputensor.kernels.errors import InputError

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


def is_fused(backend: Backend, device: torch.device) -> bool:
    """Whether `backend` means the fused launches on `device`."""
    if backend not in ("auto", "torch", "fused"):
        raise InputError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}")
    if backend == "fused" and device.type != "cpu":
        raise InputError(f"backend 'fused' runs on the CPU only; use 'torch' on '{device}'")
    return backend != "torch" and device.type == "cpu"
