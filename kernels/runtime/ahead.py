"""Compile the kernels that a job needs later in other processes, while it compiles its first.

They meet only in the cache on disk. A helper that fails or is late costs nothing but its own time.
"""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch

from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.processes import start_python

_MOST_HELPERS = 3


@dataclass
class _Plan:
    waiting: Sequence[str]
    helpers: list[subprocess.Popen[bytes]] = field(default_factory=list)


_plan: ContextVar[_Plan | None] = ContextVar("plan", default=None)


@contextmanager
def compiling_ahead(names: Sequence[str]) -> Iterator[None]:
    """names: operations that the work inside will need, the latest first."""
    plan = _Plan(names)
    token = _plan.set(plan)
    try:
        yield
    finally:
        _plan.reset(token)
        for helper in plan.helpers:
            helper.kill()
            helper.wait()


def compile_kernels(*names: str) -> None:
    """A helper's work."""
    for operation in map(all_operations().__getitem__, names):
        operation(*operation.cases()[0])


def start_helpers() -> None:
    """A compilation has begun. Each of torch's other threads gives its core to a helper."""
    plan = _plan.get()
    if plan is None:
        return
    names, plan.waiting = plan.waiting, ()
    count = min(torch.get_num_threads() - 1, len(names), _MOST_HELPERS)
    silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    for first in range(count):
        with suppress(OSError):
            helper = start_python(compile_kernels, *names[first::count], threads=1, **silent)
            plan.helpers.append(helper)
