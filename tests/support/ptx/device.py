"""A mock GPU, whose memory is that of CPU tensors. Open it before anything imports `numba.cuda`."""

import ctypes
import os
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch

from gputensor.kernels.runtime.gpu.packed_arguments import Columns
from ptx.translation import translate

HERE = Path(__file__).parent
_ADDRESS = ctypes.c_void_p
_HOOK = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _ADDRESS, _ADDRESS, _ADDRESS)


class Report(NamedTuple):
    """Of one launch. The fields are those of the machine's."""

    instructions: int
    float64_instructions: int
    busiest: int  # the instructions of one thread
    out_of_bounds: int
    misaligned: int
    races: int
    missed_barriers: int
    line: int  # of the PTX, at the last fault

    @property
    def faults(self):
        named = "out_of_bounds", "misaligned", "races", "missed_barriers"
        return {name: getattr(self, name) for name in named if getattr(self, name)}


class MockGPU:
    """backwards: the order of blocks and threads. edit: of the PTX, before it is run."""

    def __init__(self, folder):
        self.backwards, self.edit, self.reports, self.streams = False, str, [], []
        self._folder, self._libraries, self._error = Path(folder), {}, None
        self._driver = self._build("libcuda.so.1", HERE / "driver.c", "-Wl,-soname,libcuda.so.1")
        self._machine = self._build("machine.so", HERE / "machine.c", "-O2")
        self._hook, self._spans = _HOOK(self._on_launch), []
        from gputensor.kernels.runtime import cuda_launcher

        self.launcher, self._start, self.used = cuda_launcher, cuda_launcher.start, {}

    def _build(self, name, source, *options):
        command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-w", "-fno-strict-aliasing"]
        command += ["-ffp-contract=off", f"-I{HERE}", *options, source, "-lm", "-ldl"]
        subprocess.run([*command, "-o", self._folder / name], check=True)
        shared = name == "machine.so"
        return ctypes.CDLL(self._folder / name, ctypes.RTLD_GLOBAL if shared else ctypes.RTLD_LOCAL)

    def execute(self, wanted):
        """Unless that is wanted, a launch ends at the driver."""
        hook = ctypes.cast(self._hook, _ADDRESS).value if wanted else None
        _ADDRESS.in_dll(self._driver, "launch_hook").value = hook

    def _library(self, ptx):
        if ptx not in self._libraries:
            source = self._folder / f"kernel{len(self._libraries)}.c"
            source.write_text(translate(ptx))
            self._libraries[ptx] = self._build(f"{source.stem}.so", source, "-Wl,-Bsymbolic")
        return self._libraries[ptx]

    def _on_launch(self, name, sizes, stream, parameters):
        try:
            kernels = (kernel.compiled for kernel in self.launcher._kernels.values())
            compiled = next(one for one in kernels if one.entry_name == name.decode())
            self.used[compiled.entry_name] = ptx = compiled.inspect_asm((8, 0))
            library = self._library(self.edit(ptx))
            library.add_constants()
            for span in self._spans:
                self._machine.add_tensor(*map(ctypes.c_uint64, span))
            self._machine.launch(
                library.entry, _ADDRESS(parameters), _ADDRESS(sizes), self.backwards
            )
            counts = (ctypes.c_uint64 * len(Report._fields)).in_dll(self._machine, "report")
            self.reports.append(Report(*counts))
            self.streams.append(stream)
        except Exception as error:  # it cannot pass through the driver
            self._error = error

    def start(self, work, arguments, every, *grid):
        tensors = (leaf.laid_out if isinstance(leaf, Columns) else leaf for leaf in every)
        self._spans = [(one.data_ptr(), one.nbytes) for one in tensors if torch.is_tensor(one)]
        self._error = None
        self._start(work, arguments, every, *grid)
        if self._error:
            raise self._error


def on_cuda(operation):
    """The operation as a function that makes its CUDA launch, wherever its tensors are."""
    return lambda *arguments: operation.launch("cuda", *operation.flatten(arguments))


@contextmanager
def mock_gpu(*, execute=True, stream=0):
    answers = {
        "device": nullcontext(),
        "current_stream": SimpleNamespace(cuda_stream=stream),
        "get_device_properties": SimpleNamespace(total_memory=16 * 10**9),
    }
    with ExitStack() as stack:
        gpu = MockGPU(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda _, one=answer: one))
        if execute:
            stack.enter_context(mock.patch.object(gpu.launcher, "start", gpu.start))
        gpu.execute(execute)
        yield gpu
