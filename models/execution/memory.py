"""Refuse work that cannot fit in memory, before it starts."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

import psutil
import torch

from gputensor.kernels.runtime.errors import InputError

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller's name, which version 2 of control groups leaves empty: the file of the limit,
# and the fields of memory.stat that the kernel cannot take back.
_VERSIONS = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


@cache
def _limit_files() -> list[tuple[Path, tuple[str, ...]]]:
    """Of our group and all above it. A container sees its own as the root, and a batch job not."""
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    found: list[tuple[Path, tuple[str, ...]]] = []
    for controller, (name, held) in _VERSIONS.items():
        for own in (
            Path(line[2].lstrip("/")) for line in lines if controller in line[1].split(",")
        ):
            files = (_GROUPS / controller / group / name for group in (own, *own.parents))
            found += [(file, held) for file in files if file.exists()]
    return found


def _room_in_groups() -> Iterator[int]:
    for file, held in _limit_files():
        try:
            limit = int(file.read_text())
            fields = dict(map(str.split, file.with_name("memory.stat").read_text().splitlines()))
        except (OSError, ValueError):  # a limit of "max" is none
            continue
        yield limit - sum(int(fields.get(name, 0)) for name in held)


def _room_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):
        return
    for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), used)


def _room_under_limits() -> list[int]:
    """The bytes that each limit still allows."""
    return [*_room_in_groups(), *_room_under_ulimit()]


class NotEnoughMemory(InputError):
    """The work would not fit, though nothing else is wrong with it."""


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min([psutil.virtual_memory().available, *_room_under_limits()]), 0)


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
