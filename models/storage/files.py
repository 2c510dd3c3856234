"""Write a file whole, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gputensor.kernels.runtime.errors import InputError

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on its contents."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file to write must be a path, not {path!r}")
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write. It takes the place of `path` only if the block succeeds."""
    target = check_destination(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            yield target
        else:
            with _drafted(target.resolve()) as draft:
                yield draft
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _drafted(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".{secrets.token_hex(8)}{target.suffix}")
    try:
        draft.touch()
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
