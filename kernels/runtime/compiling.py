"""What the launchers share: names for the disk cache, and the notice of a compilation."""

import hashlib
import logging
import types
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from numba.core import event

_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def cached(
    jit: Callable[..., Any], function: Callable[..., Any], *signature: Any, **options: Any
) -> Any:
    """Compile with a cache on disk, if any folder can be written."""
    # Numba checks only the function's own file for changes, not the functions that it calls.
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    try:
        return jit(*signature, cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return jit(*signature, **options)(function)


def around(work: Any, template: Callable[..., None]) -> Callable[..., None]:
    """A copy of `template` whose global `_work` is `work`. Numba could not cache a closure."""
    scope = template.__globals__ | {"_work": work}
    return types.FunctionType(
        template.__code__, scope, f"launch_{work.py_func.__name__.strip('_')}"
    )


class _Notice(event.Listener):
    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("gputensor").info("compiling the kernels; later runs reuse them")

    def on_end(self, _: object) -> None:
        """Numba requires the method; the end of a compilation needs no notice."""


_NOTICE = _Notice()


def noticing() -> AbstractContextManager[Any]:
    """Say so, once, if anything is compiled inside."""
    return event.install_listener("numba:compile", _NOTICE)
