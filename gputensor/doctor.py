"""What this machine can run, and whether the fused kernels are sound on its GPUs."""

import platform
from importlib import metadata

import torch
import torch.distributed as dist

import gputensor
from gputensor.kernels.runtime.backend import cuda_remedy, has_cuda_extra
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.verification import find_fault, outcome
from gputensor.models.running.memory import available_bytes, describe_bytes
from gputensor.speed_report import print_speeds

_PACKAGES = "torch", "numba", "numba-cuda", "arviz", "fastexcel", "holidays"


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _check_gpu(device: torch.device) -> bool:
    properties = torch.cuda.get_device_properties(device)
    print(
        f"{device}: {properties.name}, capability {properties.major}.{properties.minor}, "
        f"{describe_bytes(available_bytes(device))} free; backend "
        f"{'fused' if has_cuda_extra() else 'torch'}"
    )
    if not has_cuda_extra():
        print(f"  for the faster fused kernels, {cuda_remedy()}")
        return True
    sound = True
    for name, operation in all_operations().items():
        fault = find_fault(operation, operation.cases(), device)
        print(
            f"  {name}: {f'FAILED, so torch takes over: {fault}' if fault else 'equals the CPU'}",
            flush=True,
        )
        sound &= not fault
    return sound


def examine(compile_all: bool, timing: bool = False) -> bool:
    """Print the report. Returns whether every check passed."""
    print(f"gputensor {gputensor.__version__} on Python {platform.python_version()}")
    print(", ".join(map(_version, _PACKAGES)))
    carriers = [
        name for name in ("gloo", "nccl") if dist.is_available() and dist.is_backend_available(name)
    ]
    print(f"torch.distributed: {', '.join(carriers) or 'not available'}")
    free = describe_bytes(available_bytes(torch.device("cpu")))
    print(f"cpu: {torch.get_num_threads()} thread(s), {free} free; backend fused")
    for name, operation in all_operations().items() if compile_all else ():
        for case in operation.cases():
            outcome(operation, case, "cpu")
        print(f"  {name}: compiled", flush=True)
    if not torch.cuda.device_count():
        why = "sees no device" if torch.version.cuda else "is built without it"
        print(f"cuda: this torch {why}, so no CUDA kernel was checked")
    devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    verdicts = [_check_gpu(device) for device in devices]
    if timing:
        verdicts.append(print_speeds([torch.device("cpu"), *devices]))
    return all(verdicts)
