"""What goes on around every command: its notes, its errors, and its processes under torchrun."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from gputensor.kernels.runtime.errors import InputError, TeamError
from gputensor.terminal import printable, showing_notes

_OUT_OF_MEMORY = "the GPU has run out of memory; stop other work on it, or use --device cpu"


@contextmanager
def running(*, shared: bool = False) -> Iterator[None]:
    """Bad input becomes one message and the exit code 2. shared: whether torchrun may run it."""
    from torch.cuda import OutOfMemoryError

    from gputensor.models.running.team import distributed
    from gputensor.tables.options import on_command_line

    token = on_command_line.set(True)
    try:
        with showing_notes() as notes, distributed() as team:
            notes.quiet = team.rank > 0
            if team.size > 1 and not shared:
                raise InputError(
                    "torchrun shares out only forecast, fit, update, backtest and impute of a table"
                )
            yield
    except (InputError, TeamError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except OutOfMemoryError:
        print(f"error: {_OUT_OF_MEMORY}", file=sys.stderr)
        raise typer.Exit(1) from None
    finally:
        on_command_line.reset(token)
    if notes.interrupted:  # the result is written, but a script must not take it for a whole run
        raise typer.Exit(130)


def write_result(frame: Any, out: Path | None) -> None:
    from gputensor.models.running.team import current_team
    from gputensor.tables.writing import write_table

    if current_team().rank == 0:
        write_table(frame, out)


def check_files(
    out: Path | None, *others: Path | None, suffixes: tuple[str, ...] | None = None
) -> None:
    """Before the work starts. Only the first process needs the output's folder."""
    from gputensor.models.running.team import current_team
    from gputensor.tables.writing import TABLE_SUFFIXES, check_output

    if current_team().size > 1 and Path("-") in others:
        raise InputError("several processes cannot share standard input; name a file")
    if current_team().rank == 0:
        check_output(out, TABLE_SUFFIXES if suffixes is None else suffixes, others)


def refuse_options(names: Iterable[str], subject: str) -> None:
    """Raise for the first of some options that were given, but do not apply."""
    from gputensor.tables.options import spelled

    for name in names:
        raise InputError(f"{spelled(name)} does not apply to {subject}")
