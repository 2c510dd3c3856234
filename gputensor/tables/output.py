"""Write a table as CSV or Parquet."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.storage.files import PathLike, check_destination, replacing
from gputensor.tables.cells.spreadsheet_text import escaped
from gputensor.tables.cells.table import TEXT_TYPES
from gputensor.terminal import printable

TABLE_SUFFIXES = (".csv", ".parquet")


def _is_standard_input(target: Path) -> bool:
    try:
        return target.is_file() and os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
    except (OSError, ValueError, AttributeError):  # it is closed, or is no file
        return False


def check_output(
    path: PathLike | None, suffixes: Sequence[str], others: Sequence[object] = ()
) -> None:
    """Refuse an output path before the work starts. others: the job's other files."""
    if path is None:
        return
    target = check_destination(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    for other in (Path(one).expanduser() for one in others if isinstance(one, str | Path)):
        if other == Path("-") and _is_standard_input(target):
            raise InputError(f"cannot write {path}: it is the file on standard input")
        both_exist = target.exists() and other.exists()
        if target.samefile(other) if both_exist else target.resolve() == other.resolve():
            reason = "it is an input file, or the file of --checkpoint"
            raise InputError(f"cannot write {path}: {reason}")


def _as_csv(frame: pl.DataFrame) -> bytes:
    zoned = any(getattr(dtype, "time_zone", None) for dtype in frame.dtypes)
    names = pl.DataFrame({"name": frame.columns}).select(escaped(pl.col("name"))).to_series()
    frame = frame.rename({name: f"c{i}" for i, name in enumerate(frame.columns)})
    texts = [name for name, dtype in frame.schema.items() if dtype in TEXT_TYPES]
    frame = frame.with_columns(escaped(pl.col(name).cast(pl.String)) for name in texts)
    frame.columns = names.to_list()
    try:
        offset = "%:z" if zoned else ""
        return frame.write_csv(datetime_format=f"%Y-%m-%dT%H:%M:%S%.f{offset}").encode()
    except pl.exceptions.PolarsError as error:
        problem = "the result cannot be CSV, so write it to a .parquet file"
        raise InputError(f"{problem}: {error}") from None


def _as_parquet(frame: pl.DataFrame) -> bytes:
    """polars would report a full disk as a fault of the format."""
    content = io.BytesIO()
    frame.write_parquet(content)
    return content.getvalue()


def write_table(frame: pl.DataFrame, path: Path | None) -> None:
    """By the name's ending; None is CSV on standard output."""
    if path is None:
        content = _as_csv(frame)
        if sys.stdout.isatty():  # a control character in a name could command the terminal
            content = "\n".join(map(printable, content.decode().split("\n"))).encode()
        rest = memoryview(content)
        while rest:  # an unbuffered stream may take only a part, and raises at the next
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.buffer.flush()
        return
    with replacing(path) as draft:
        draft.write_bytes((_as_parquet if path.suffix.lower() == ".parquet" else _as_csv)(frame))
