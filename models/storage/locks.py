"""Let one process at a time read a file, work, and replace it."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.execution.process_group import current_process_group


def _version(path: Path) -> tuple[int, int, int] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


def _wait_for(file: BinaryIO, path: Path) -> None:
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        logger.info("waiting for another process that updates %s", path)
        fcntl.flock(file, fcntl.LOCK_EX)


def _lock(path: Path, stack: ExitStack) -> None:
    """The lock is on the file itself, so none is left behind, even by a process that is killed."""
    while path.is_file():
        # NFS locks only a file that is open for writing.
        file = stack.enter_context(path.open("rb+" if os.access(path, os.W_OK) else "rb"))
        _wait_for(file, path)
        if os.path.samestat(os.fstat(file.fileno()), path.stat()):
            return
        file.close()  # its last holder has replaced it


@contextmanager
def holding(path: Path) -> Iterator[Callable[[], None]]:
    """Wait until no other process holds the file. All processes of a group must call this.

    Yields a check to make before saving, against writers and file systems that know no locks.
    """
    target, processes = path.expanduser(), current_process_group()
    with ExitStack() as stack:
        if processes.rank == 0 and sys.platform != "win32":
            with suppress(OSError):
                _lock(target, stack)
        first = processes.collect(_version(target))[0]

        def require_unchanged() -> None:
            if processes.collect(_version(target))[0] != first:
                raise InputError(
                    f"another process has changed {path} meanwhile, so nothing is saved; "
                    "run the update again"
                )

        yield require_unchanged
