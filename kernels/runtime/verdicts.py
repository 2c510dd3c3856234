"""Find out whether kernels are sound on a GPU, without putting this process's use of it at risk.

A kernel that faults leaves its process's CUDA context unusable, for torch too. So the checks run in
other processes, which also leave the compiled kernels in the cache. A pass is remembered on disk.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from gputensor.kernels.runtime.cases import Case
from gputensor.kernels.runtime.errors import DeviceError, logger
from gputensor.kernels.runtime.processes import (
    Call,
    CallFailed,
    Result,
    call_in_parallel,
    describe_error,
)
from gputensor.kernels.runtime.tuples import leaves, map_tensors

# A GPU's logarithms and fused multiply-adds round differently. No whole number in the cases is so
# large that these would hide a difference of one.
_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-4}


def outcome(run: Callable[..., None], case: Case, device: torch.device | str) -> list[Tensor]:
    """All the tensors of a copy of the case, after `run` on the device."""
    arguments = map_tensors(lambda tensor: tensor.to(device, copy=True), case)
    run(*arguments)
    return [leaf.cpu() for leaf in leaves(arguments) if isinstance(leaf, Tensor)]


def _find_fault(
    operation: Callable[..., None], cases: list[Case], device: torch.device
) -> str | None:
    """What is wrong with the launch on this device, if anything is."""
    for case in cases:
        try:
            found = outcome(operation, case, device)
        except Exception as error:  # a compiler or a driver may raise anything
            return f"it raised {describe_error(error)}"
        expected = outcome(operation, case, "cpu")
        tolerance = max(_TOLERANCES.get(tensor.dtype, 0) for tensor in expected)
        for one, other in zip(found, expected, strict=True):
            if not one.double().allclose(other.double(), tolerance, tolerance, equal_nan=True):
                return "its results differ from the CPU's"
    return None


# The slowest kernel compiles for both devices in about a minute.
_SECONDS_TO_CHECK = 300
# What makes and loads a kernel's code.
TOOLCHAIN = (
    *("torch", "numpy", "numba", "llvmlite", "numba-cuda", "cuda-core", "cuda-bindings"),
    *("nvidia-nvvm", "nvidia-nvjitlink", "nvidia-cuda-nvcc-cu12", "nvidia-nvjitlink-cu12"),
)


class Checkable(Protocol):
    """An `Operation`."""

    name: str
    family: str
    faults: dict[torch.device, str | None]

    def cases(self) -> list[Case]: ...

    def __call__(self, *arguments: Any) -> None: ...


def version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def driver_version() -> str | None:
    """The line in which Linux describes NVIDIA's driver."""
    try:
        return Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    except OSError:
        return None


@cache
def _software() -> bytes:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    versions = sys.version, torch.__version__, driver_version(), *map(version_of, TOOLCHAIN)
    return hashlib.sha256(b"".join(sources) + repr(versions).encode()).digest()


def _mark_of_pass(operation: Checkable, device: torch.device) -> Path:
    """A file that exists if this kernel has passed, with this software, on this kind of GPU."""
    kind = torch.cuda.get_device_properties(device).name
    digest = hashlib.sha256(_software() + kind.encode()).hexdigest()[:16]
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(caches, "gputensor", "passed", digest, operation.name)


def _record(operation: Checkable, device: torch.device, fault: str | None) -> None:
    """A failure is not kept on disk, since its cause may pass: a full GPU, say."""
    operation.faults[device], mark = fault, _mark_of_pass(operation, device)
    with suppress(OSError):
        if fault:
            mark.unlink()
        else:
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


def open_device(device: torch.device) -> None:
    """Raises if this process cannot work there."""
    torch.ones(1, device=device).cpu()


def _check(operation: Checkable, device: torch.device) -> None:
    if device.type == "cpu":
        for case in operation.cases():
            outcome(operation, case, device)
    elif fault := _find_fault(operation, operation.cases(), device):
        raise CallFailed(fault)


def check_in_parallel(
    operations: Iterable[Checkable], device: torch.device
) -> Generator[tuple[str, Result], None, None]:
    """Each kernel's name and result, as it comes. On the CPU, a check only compiles the kernel."""
    named = {operation.name: operation for operation in operations}
    families: dict[str, dict[str, Call]] = {}
    for name, operation in named.items():
        families.setdefault(operation.family, {})[name] = partial(_check, operation, device)
    for name, result in call_in_parallel(
        list(families.values()),
        processes=torch.get_num_threads(),
        seconds=_SECONDS_TO_CHECK,
        opening=partial(open_device, device),
    ):
        if result.made and device.type != "cpu":
            _record(named[name], device, result.error)
        yield name, result


def _check_here(operation: Checkable, device: torch.device) -> None:
    """For a program that can start no Python, or a GPU that admits no second process."""
    if fault := _find_fault(operation, operation.cases(), device):
        try:
            open_device(device)
        except RuntimeError:
            error = DeviceError(
                f"the fused kernel {operation.name} failed its check on {device}, which this "
                f"process can no longer use: {fault}"
            )
            error.add_note("run again on the CPU, or with the backend 'torch'")
            raise error from None
    _record(operation, device, fault)


def settle(operations: Iterable[Checkable], device: torch.device) -> None:
    """Give each operation its entry in `faults` for this GPU."""
    unknown = {}
    for operation in operations:
        if device in operation.faults:
            continue
        if os.path.exists(_mark_of_pass(operation, device)):
            operation.faults[device] = None
        else:
            unknown[operation.name] = operation
    if not unknown:
        return
    logger.info(
        "compiling and checking %d kernel(s) for %s; later runs reuse them", len(unknown), device
    )
    results = dict(check_in_parallel(unknown.values(), device))
    left = {name: result.error for name, result in results.items() if not result.made}
    if left:
        logger.info("checking in this process, since no other could: %s", next(iter(left.values())))
    for name in left:
        _check_here(unknown[name], device)
