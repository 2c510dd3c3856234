"""The report's parts in order: the machine, the kernels, whole fits and times.

This process does no work on a GPU, so no fault there can end the report.
"""

import platform
import time
from contextlib import closing
from importlib.util import find_spec

import torch
import torch.distributed as dist

import gputensor
from gputensor.doctor.comparison import compare_fits
from gputensor.doctor.rows import say
from gputensor.doctor.timing import time_fits
from gputensor.kernels.runtime import verdicts
from gputensor.kernels.runtime.backend import cuda_obstacle
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.processes import describe_error
from gputensor.models.execution.memory import available_bytes, describe_bytes

_CPU = torch.device("cpu")
# What cannot be done without each. A checkout may lack even those that the package requires.
_USES = {
    "polars": "tables",
    "tensorly": "LeastSquares and to_tensorly",
    "arviz-stats": "the samplers' diagnostics",
    "arviz": "to_arviz",
    "fastexcel": "Excel files",
    "holidays": "a country's holidays",
}


def _is_installed(package: str) -> bool:
    return find_spec(package.replace("-", "_")) is not None


def _describe_software() -> None:
    say(f"gputensor {gputensor.__version__} on Python {platform.python_version()}")
    packages = *verdicts.TOOLCHAIN, *filter(_is_installed, _USES)
    versions = {name: verdicts.version_of(name) for name in packages}
    versions["torch"] = torch.__version__  # which also names its build
    say(", ".join(f"{name} {version}" for name, version in versions.items() if version))
    for name, use in _USES.items():
        if name not in versions:
            say(f"no {name}, which is needed only for {use}: pip install {name}")
    backends = ("gloo", "nccl") if dist.is_available() else ()
    carriers = [name for name in backends if dist.is_backend_available(name)]
    say(f"torch.distributed: {', '.join(carriers) or 'not available'}")
    if driver := verdicts.driver_version():
        say(f"driver: {driver}")


def _find_gpus() -> list[torch.device]:
    """One GPU of each kind."""
    kinds: dict[str, torch.device] = {}
    for index in range(torch.cuda.device_count()):
        device = torch.device("cuda", index)
        gpu = torch.cuda.get_device_properties(device)
        first = kinds.setdefault(gpu.name, device)
        say(
            f"{device}: {gpu.name}, capability {gpu.major}.{gpu.minor}, "
            f"{describe_bytes(gpu.total_memory)}"
            + ("" if first == device else f"; {first} is checked in its place")
        )
    if not kinds:
        built_for_gpu = torch.version.cuda or torch.version.hip
        why = "sees no device" if built_for_gpu else "is built without it"
        say(f"cuda: this torch {why}, so no CUDA kernel was checked")
    return list(kinds.values())


def _check_kernels(device: torch.device) -> set[str]:
    """Returns the names of those that did not pass."""
    say(f"\nKernels on {device}:")
    failed = set()
    with closing(verdicts.check_in_parallel(all_operations().values(), device)) as results:
        for name, result in results:
            if not result.error:
                say(f"  {name}: {'compiled' if device == _CPU else 'equals the CPU'}")
                continue
            failed.add(name)
            cause = "" if result.made else f"no process could work on {device}: "
            say(f"  {name}: FAILED: {cause}{result.error}")
    return failed


def _report(compile_all: bool, timing: bool) -> bool:
    began, failures = time.monotonic(), 0
    _describe_software()
    say(f"cpu: {torch.get_num_threads()} thread(s), {describe_bytes(available_bytes(_CPU))} free")
    try:
        gpus = _find_gpus()
    except RuntimeError as error:  # such as a driver that is too old for this torch
        say(f"cuda: FAILED: {describe_error(error)}")
        gpus, failures = [], 1
    obstacle = cuda_obstacle() if gpus else None
    if obstacle:
        # Without numba-cuda, or on ROCm, nothing is broken.
        broken = _is_installed("numba-cuda") and not torch.version.hip
        outcome = "FAILED: no fused kernel can run" if broken else "the torch definitions will run"
        say(f"cuda: {outcome}: {obstacle}")
        failures += broken

    failed = {gpu: set[str]() if obstacle else _check_kernels(gpu) for gpu in gpus}
    failures += sum(map(len, failed.values()))
    # A GPU's checks have compiled the CPU's kernels too.
    if compile_all or (timing and (obstacle or not gpus)):
        failures += len(_check_kernels(_CPU))
    if timing:
        failures += sum(compare_fits(gpu, names) for gpu, names in failed.items())
        failures += time_fits({_CPU: set(), **failed})
    verdict = f"{failures} check(s) failed" if failures else "Nothing failed"
    caveat = "" if gpus else " No GPU was checked."
    say(f"\n{verdict}, in {time.monotonic() - began:.0f} s.{caveat}")
    return not failures


def examine(compile_all: bool, timing: bool = False) -> bool:
    """Print the report, a line as soon as it is known. Returns whether nothing failed."""
    try:
        return _report(compile_all, timing)
    except KeyboardInterrupt:
        say("\nInterrupted: the lines above hold, and the rest was not checked.")
        raise
