"""What the launchers share: the disk cache, and the notice of a compilation.

Numba checks only a function's own file for changes, not the functions, constants and named tuples
that it uses. So the name under which a function is cached ends in a digest of its module and of all
the kernel modules that this imports, directly or not.
"""

import hashlib
import logging
import os
import re
import time
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event

from gputensor.kernels.runtime.errors import logger

_PACKAGE = "gputensor.kernels"
# A pattern, since parsing the sources would slow every start. Lint forbids relative imports.
_IMPORT = re.compile(
    rb"^ *(?:from (gputensor[\w.]*) import (\([^)]*\)|.*)|import (gputensor[\w.]*))", re.MULTILINE
)


def _read_sources() -> dict[str, bytes]:
    """By the name of the module."""
    root, sources = Path(__file__).parents[1], {}
    for path in root.rglob("*.py"):
        name = ".".join([_PACKAGE, *path.relative_to(root).parent.parts, path.stem])
        sources[name.removesuffix(".__init__")] = path.read_bytes()
    return sources


# Read at once: a file that is edited later must not lend its digest to code already imported.
_SOURCES = _read_sources()


@cache
def imports_of(module: str) -> frozenset[str]:
    """The kernel modules that this one imports directly."""
    found = set()
    for match in _IMPORT.finditer(_SOURCES[module]):
        origin, names, whole = (group.decode() for group in match.groups(b""))
        found |= {origin, whole, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset(found & _SOURCES.keys())


def _own_modules(function: Callable[..., Any]) -> set[str]:
    """The function's module, and that of the work if it was made by `around`."""
    return {function.__module__, getattr(function, "work_module", function.__module__)}


def modules_in_key(function: Callable[..., Any]) -> set[str]:
    """The modules in which an edit makes the function compile again."""
    found, waiting = set[str](), _own_modules(function)
    while waiting:
        found.add(module := waiting.pop())
        waiting |= imports_of(module) - found
    return found


def _digest(function: Callable[..., Any]) -> str:
    sources = (_SOURCES[module] for module in sorted(modules_in_key(function)))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _remove_stale(folder: str, function: Callable[..., Any], digest: str) -> None:
    """Delete what was cached of the function under other digests."""
    name = re.escape(f"{Path(function.__code__.co_filename).stem}.{function.__name__}")
    stale = re.compile(rf"{name}_(?!{digest})[0-9a-f]{{12}}-.*\.(nbi|nbc|lcs)")
    with suppress(OSError):  # another process may be deleting them too
        for file in filter(stale.fullmatch, os.listdir(folder)):
            Path(folder, file).unlink()


def cached(
    jit: Callable[..., Any], function: Callable[..., Any], *signature: Any, **options: Any
) -> Any:
    """Compile with a cache on disk, if the sources are the kernels' and a folder can be written."""
    if not _own_modules(function) <= _SOURCES.keys():
        return jit(*signature, **options)(function)
    digest = _digest(function)
    function.__qualname__ = f"{function.__name__}_{digest}"
    try:
        compiled = jit(*signature, cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return jit(*signature, **options)(function)
    if hasattr(compiled, "stats"):  # it has none under NUMBA_DISABLE_JIT
        _remove_stale(compiled.stats.cache_path, function, digest)
    return compiled


def around(
    work: Any, template: Callable[..., None], variant: str = "", **others: Any
) -> Callable[..., None]:
    """A copy of `template` whose global `_work` is `work`. Numba could not cache a closure.

    others: further globals. variant: a name that differs whenever they do.
    """
    module = work.py_func.__module__
    # All launches are cached in the template's folder, so each name says where its work is.
    position = module.removeprefix(f"{_PACKAGE}.").replace(".", "_")
    name = f"launch_{position}_{work.py_func.__name__.strip('_')}{variant}"
    names = template.__globals__ | {"_work": work, **others}
    launch = types.FunctionType(template.__code__, names, name)
    vars(launch)["work_module"] = module
    return launch


class _Notice(event.Listener):
    given, compilations = False, 0

    def on_start(self, _: object) -> None:
        self.compilations += 1
        if not self.given:
            self.given = True
            logger.info("compiling the kernels; later runs reuse them")

    def on_end(self, _: object) -> None:
        """Numba requires the method; the end of a compilation needs no notice."""


_NOTICE = _Notice()


def compilations() -> int:
    """A count that grows whenever this process compiles a launch."""
    return _NOTICE.compilations


@contextmanager
def noticing(work: Any, events: Any = event, kind: str = "numba:compile") -> Iterator[None]:
    """Say so, once, if anything is compiled inside. Each finished launch is a debug message.

    events, kind: the compiler's module of events, and its name for a compilation.
    """
    began, before = time.monotonic(), _NOTICE.compilations
    with events.install_listener(kind, _NOTICE):
        yield
    if _NOTICE.compilations > before:
        folder = work.py_func.__module__.removeprefix(f"{_PACKAGE}.").rpartition(".")[0]
        logging.getLogger("gputensor.compiling").debug(
            "compiled the kernel %s in %.0f s", folder, time.monotonic() - began
        )
