"""Compile every CUDA kernel without a GPU, and tabulate its registers and spills by `ptxas`."""

import argparse
import sys
from pathlib import Path
from unittest import mock

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

from ptx.checks import assembled
from ptx.device import mock_gpu, on_cuda
from ptx.translation import parameter_bytes

from gputensor.kernels.runtime.operation import all_operations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(all_operations()), help="operations")
    names = parser.parse_args().only
    print("| Kernel | sm_80: registers | spilled | sm_90: registers | spilled | Parameter bytes |")
    with mock_gpu(execute=False) as gpu:
        for name in names:
            operation = all_operations()[name]
            with mock.patch.object(gpu.launcher, "_kernels", {}) as kernels:
                for case in operation.cases():
                    on_cuda(operation)(*case)
            for kernel in kernels.values():
                ptx = kernel.compiled.inspect_asm((8, 0))
                cells = [
                    one for arch in ("sm_80", "sm_90") for one in assembled(ptx, arch).values()
                ]
                print(
                    "|", " | ".join(map(str, [name, *cells, parameter_bytes(ptx)])), "|", flush=True
                )
