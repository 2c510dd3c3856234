"""Turn a `prange` loop into a function of tensors, compiled once and cached on disk."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import torch
from numba.core import event

from gputensor.kernels.scalar import Function


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("gputensor").info("compiling the CPU kernels; later runs reuse them")

    def on_end(self, _: object) -> None:
        """Numba requires the method; the end of a compilation needs no notice."""


_NOTICE = _CompileNotice()


def _as_arrays(value: Any) -> Any:
    """Contiguous tensors share their memory with the array, so outputs must be contiguous."""
    if isinstance(value, torch.Tensor):
        return (value.detach() if value.requires_grad else value).contiguous().numpy()
    if hasattr(value, "_fields"):
        return type(value)(*map(_as_arrays, value))
    return value


def allocating(function: Function) -> Function:
    """Compile a thread's part of a launch, which may allocate. Python must not call it."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def cpu_launch(loop: Callable[..., None]) -> Callable[..., None]:
    """Compile `loop`, and run it on as many threads as torch uses."""
    # Numba checks only the loop's own file for changes, not the scalar functions that it calls.
    loop.__qualname__ += f"_{_DIGEST}"
    options = {"parallel": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder can be written
        compiled = numba.njit(**options)(loop)

    def launch(*arguments: Any) -> None:
        threads = torch.get_num_threads()
        before = numba.get_num_threads()
        # Starting Numba's pool resets the OpenMP thread count that torch shares with it.
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            if compiled.overloads:
                compiled(*map(_as_arrays, arguments))
            else:
                with event.install_listener("numba:compile", _NOTICE):
                    compiled(*map(_as_arrays, arguments))
        finally:
            numba.set_num_threads(before)

    return launch
