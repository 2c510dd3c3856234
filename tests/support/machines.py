"""A machine with a mock GPU, for whole commands and for every process that they start.

`python tests/support/machines.py -m gputensor doctor` runs Python on one, with compiled kernels.
"""

import atexit
import fcntl
import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from itertools import compress
from pathlib import Path

SUPPORT = Path(__file__).parent
_SETTINGS = "GPUTENSOR_MOCK_MACHINE"
_FOR_LIFE = ExitStack()


def environment(folder, *, gpu="pretended", faults=None, absent=(), exclusive=False):
    """folder: for the machine's files, among them the kernels' passes and the log of launches.

    gpu: "ptx" runs the compiled CUDA kernels on the mock driver. "pretended" runs the CPU's in
        their place, which is far quicker. None is no GPU.
    faults: by kernel, "compiler", "mismatch", "crash", or "stray" for an access out of bounds.
    absent: packages that cannot be imported. exclusive: whether the GPU admits only one process.
    """
    settings = {"folder": str(folder), "gpu": gpu, "faults": faults or {}}
    settings |= {"absent": list(absent), "exclusive": exclusive}
    return os.environ | {
        _SETTINGS: json.dumps(settings),
        "PYTHONPATH": os.pathsep.join(
            map(str, (SUPPORT / "mock_machine", SUPPORT, SUPPORT.parents[1]))
        ),
        "XDG_CACHE_HOME": str(folder),
        "TMPDIR": str(folder),
    }


def run_python(folder, *arguments, threads=2, **machine):
    """The finished process, with `launches`: for each process, the kernels that it ran on the GPU.

    The command's own process is there as "main".
    """
    log = Path(folder, "launches")
    log.write_text("")
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment(folder, **machine) | {"OMP_NUM_THREADS": str(threads)},
        cwd=folder,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        printed = process.communicate()
    done = subprocess.CompletedProcess(arguments, process.returncode, *printed)
    done.launches = {}
    for owner, name in map(str.split, log.read_text().splitlines()):
        done.launches.setdefault("main" if int(owner) == process.pid else owner, set()).add(name)
    return done


def _admit_one_process(pretence, folder):
    """As a GPU in exclusive mode, it belongs to the first process that works on it."""
    lock = _FOR_LIFE.enter_context(Path(folder, "lock").open("w"))  # noqa: SIM115

    def claim():
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RuntimeError("CUDA error: device(s) is/are busy or unavailable") from None

    pretence.on_use = claim


def _open_gpu(settings):
    import torch
    from devices import GPU, Pretence, pretend_gpu
    from ptx.device import mock_gpu, on_cuda

    from gputensor.kernels.runtime.operation import Operation
    from gputensor.kernels.runtime.tuples import leaves

    gpu = _FOR_LIFE.enter_context(mock_gpu()) if settings["gpu"] == "ptx" else None
    pretence, on_cpu, logged = Pretence(), Operation.__call__, set()
    _FOR_LIFE.enter_context(pretend_gpu(pretence, checked=False))
    if settings["exclusive"]:
        _admit_one_process(pretence, settings["folder"])

    def call(operation, *arguments):
        tensors = [leaf for leaf in leaves(arguments) if torch.is_tensor(leaf)]
        if all(one.device != GPU for one in tensors):
            return on_cpu(operation, *arguments)
        fault = settings["faults"].get(operation.name)
        if fault == "compiler":
            raise OSError("no\nlibNVVM")
        if fault == "crash":
            signal.raise_signal(signal.SIGKILL)
        if operation.name not in logged:
            logged.add(operation.name)
            with Path(settings["folder"], "launches").open("a") as log:
                print(os.getpid(), operation.name, file=log)
        if gpu:
            gpu.reports.clear()
            on_cuda(operation)(*arguments)
            assert gpu.reports, f"{operation.name} made no launch"
            assert not any(report.faults for report in gpu.reports), (operation.name, gpu.reports)
        else:
            on_cpu(operation, *arguments)
        if fault == "mismatch":
            for results in compress(operation.flatten(arguments), operation._written):
                for result in filter(torch.is_floating_point, results):
                    result.mul_(1.001)
        pretence.lost |= fault == "stray"

    Operation.__call__ = call


def install():
    settings = json.loads(os.environ[_SETTINGS])
    sys.modules.update(dict.fromkeys(settings["absent"]))
    if settings["gpu"]:
        _open_gpu(settings)
        atexit.register(_FOR_LIFE.close)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as _folder:
        _environment = environment(_folder, gpu="ptx")
        sys.exit(subprocess.call([sys.executable, *sys.argv[1:]], env=_environment))
