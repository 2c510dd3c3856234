"""A forked process has none of its parent's threads, and a pool that waits for them hangs."""

import os
import sys
from pathlib import Path

from gputensor.kernels.runtime.errors import InputError

_POLARS_THREADS = ("polars-0", "async-executor", "rayon")
_lost_polars = _leaves_polars = False


def _polars_has_threads() -> bool:
    try:
        names = [(task / "comm").read_text() for task in Path("/proc/self/task").iterdir()]
    except OSError:  # there is no such list, or a thread has just ended
        return "gputensor.tables.files.formats" in sys.modules
    return any(name.startswith(_POLARS_THREADS) for name in names)


def _before_fork() -> None:
    global _leaves_polars
    _leaves_polars = "polars" in sys.modules and _polars_has_threads()


def _in_child() -> None:
    global _lost_polars
    _lost_polars |= _leaves_polars
    # On one thread neither torch nor our launches enter OpenMP's pool. A DataLoader does the same.
    if "gputensor.models.inputs.run_options" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def require_polars_threads() -> None:
    """Call it before any work on a table."""
    if _lost_polars:
        raise InputError(
            "this process was forked from one that had used polars, so work on a table would "
            "hang. Start the workers with multiprocessing.get_context('spawn'), or give all the "
            "series to one call, which uses every core"
        )
