"""Refuse work that cannot fit in memory, before it starts."""

from collections.abc import Mapping

import psutil
import torch

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.running.limits import room_under_limits


class NotEnoughMemory(InputError):
    """The work would not fit, though nothing else is wrong with it."""


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min([psutil.virtual_memory().available, *room_under_limits()]), 0)


def describe_bytes(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size / 1e3:,.1f} kB"


def require_memory(work: str, needs: Mapping[str, int], device: torch.device) -> None:
    """needs: bytes, by a phrase that says what they hold and how to make them fewer."""
    total, available = sum(needs.values()), available_bytes(device)
    if total > available:
        largest = max(needs, key=needs.__getitem__)
        raise NotEnoughMemory(
            f"{work} needs {describe_bytes(total)} of memory on {device}, which has "
            f"{describe_bytes(available)} free; {describe_bytes(needs[largest])} is for {largest}"
        )
