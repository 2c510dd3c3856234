"""Compile every CUDA kernel without a GPU, and tabulate its registers and spills by `ptxas`."""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

from cuda.pathfinder import find_nvidia_binary_utility

from gputensor.kernels.runtime import cuda_launcher as launcher
from gputensor.kernels.runtime.compiling import around
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.tuples import map_tensors

# It looks among the packages first, where the release matches the compiler's.
PTXAS = find_nvidia_binary_utility("ptxas")
CAPABILITIES = (8, 0), (9, 0)
MEASURES = r"(\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"


def kernels() -> Iterator[tuple[str, Any, Any]]:
    """Each one's name, function and argument type, from running its launch on the meta device."""
    for name, operation in all_operations().items():
        with mock.patch.object(launcher, "start") as start:
            for case in operation.cases():
                arguments = map_tensors(lambda tensor: tensor.to("meta"), case)
                operation.launch("cuda", *operation.flatten(arguments))
        for work, template, argument in dict.fromkeys(one.args[:3] for one in start.mock_calls):
            yield (
                name + ", float32" * ("float32" in str(argument)),
                around(work, template),
                argument,
            )


def assemble(ptx: str, capability: tuple[int, int]) -> list[int]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [PTXAS, "-v", "-arch=sm_{}{}".format(*capability), "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, stderr=subprocess.PIPE, text=True)
    if log.returncode:
        raise SystemExit(log.stderr)
    return [max(map(int, re.findall(measure, log.stderr))) for measure in MEASURES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="names of operations; default: all")
    only = parser.parse_args().only
    print(
        "| Kernel | sm_80: registers | spilled bytes | stack | sm_90: registers | spilled | stack |"
    )
    for name, function, argument in kernels():
        if only and name.split(",")[0] not in only:
            continue
        cells: list[object] = [name]
        for capability in CAPABILITIES:
            device = SimpleNamespace(compute_capability=capability)
            with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device):
                ptx, _ = launcher.cuda.compile_ptx(function, (argument,), cc=capability)
            if re.search("malloc|NRT_", ptx):
                raise SystemExit(f"{name} allocates")
            cells += assemble(ptx, capability) if PTXAS else ["no ptxas"] * 3
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
