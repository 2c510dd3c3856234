"""What goes on around every command: its notes, its errors, and its processes under torchrun."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from gputensor.kernels.runtime.errors import DeviceError, InputError, ProcessGroupError
from gputensor.terminal import printable, showing_notes

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def _machines_fault(error: Exception) -> str | None:
    """What ran out or broke, if that is the error's cause."""
    from torch.cuda import OutOfMemoryError

    if isinstance(error, OutOfMemoryError):
        return "the GPU has run out of memory; stop other work on it, or use --device cpu"
    if str(error).startswith("CUDA error"):
        return (
            f"the GPU has failed ({str(error).splitlines()[0]}); use --device cpu, and run "
            "`gputensor doctor` to check the kernels"
        )
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return "the memory has run out; split the table by series, or allow the job more memory"
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return f"cannot write {error.filename or 'standard output'}: {error.strerror}"
    return None


def _drop_unwritten_output() -> None:
    """Python would try it again at the exit, and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def running(*, shared: bool = False) -> Iterator[None]:
    """Bad input becomes one message and the exit code 2. shared: whether torchrun may run it."""
    from gputensor.models.execution.process_group import distributed
    from gputensor.tables.options import on_command_line

    token = on_command_line.set(True)
    try:
        with showing_notes() as notes, distributed() as processes:
            notes.quiet = processes.rank > 0
            if processes.size > 1 and not shared:
                raise InputError(
                    "torchrun shares out only forecast, fit, update, backtest and impute of a table"
                )
            yield
            sys.stdout.flush()
    except (InputError, ProcessGroupError, DeviceError) as error:
        message = "; ".join([str(error), *getattr(error, "__notes__", ())])
        print(f"error: {printable(message)}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except (MemoryError, OSError, RuntimeError) as error:
        if (fault := _machines_fault(error)) is None:
            raise
        _drop_unwritten_output()
        print(f"error: {printable(fault)}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, OSError) else 1) from None
    finally:
        on_command_line.reset(token)
    if notes.interrupted:  # the result is written, but a script must not take it for a whole run
        raise typer.Exit(130)


def write_result(frame: Any, out: Path | None) -> None:
    from gputensor.models.execution.process_group import current_process_group
    from gputensor.tables.output import write_table

    if current_process_group().rank == 0:
        write_table(frame, out)


def check_files(
    out: Path | None, *others: Path | None, suffixes: tuple[str, ...] | None = None
) -> None:
    """Before the work starts. Only the first process needs the output's folder."""
    from gputensor.models.execution.process_group import current_process_group
    from gputensor.tables.output import TABLE_SUFFIXES, check_output

    if current_process_group().size > 1 and Path("-") in others:
        raise InputError("several processes cannot share standard input; name a file")
    if current_process_group().rank == 0:
        check_output(out, TABLE_SUFFIXES if suffixes is None else suffixes, others)


def check_fit_file(out: Path, *others: Path | None) -> None:
    """As `check_files`, for a fit. It may have any name, so it may replace only another fit."""
    from gputensor.models.storage.file_format import is_safetensors

    check_files(out, *others, suffixes=())
    target = out.expanduser()
    has_content = target.is_file() and target.stat().st_size and os.access(target, os.R_OK)
    if has_content and not is_safetensors(target):
        raise InputError(
            f"cannot write {out}: it holds something other than a saved fit; "
            "choose another name, or remove it"
        )
