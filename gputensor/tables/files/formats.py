"""Open a file of any kind that holds a table. Its first bytes say which kind it is."""

import gzip
import io
import json
import os
import sys
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.forks import require_polars_threads
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.memory import available_bytes, describe_bytes
from gputensor.models.tensors.readers import map_array
from gputensor.tables.cells.table import Table, named
from gputensor.tables.files.arrays import array_table, read_archive, read_array
from gputensor.tables.files.frames import from_frame
from gputensor.tables.files.text_files import read_text
from gputensor.tables.files.workbooks import read_workbook
from gputensor.tables.options import ReadOptions

# Reading text takes about so many times its size.
_MEMORY_PER_BYTE = 6
_PIECE = 2**24
# Deflate reaches about 1,030 on one byte repeated. A table's rows differ, and stay far below.
_MOST_EXPANSION, _ANY_EXPANSION_UP_TO = 800, 2**28


def check_size(size: int, source: str, what: str = "has") -> None:
    """Refuse a file that would not fit in memory once it is unpacked and read."""
    free = available_bytes(torch.device("cpu"))
    if _MEMORY_PER_BYTE * size > free:
        raise InputError(
            f"{source} {what} {describe_bytes(size)}, and reading takes {_MEMORY_PER_BYTE} times "
            f"that, but {describe_bytes(free)} of memory are free; split it by series, or use "
            "Parquet"
        )


def _gunzipped(content: bytes, source: str) -> bytes:
    """A gzip file does not state its size, so that is counted before anything is kept."""
    size, packed = 0, io.BytesIO(content)
    with gzip.open(packed) as file:
        while piece := file.read(_PIECE):
            size += len(piece)
            check_size(size, source, "expands to at least")
            if size > max(_ANY_EXPANSION_UP_TO, _MOST_EXPANSION * packed.tell()):
                raise InputError(
                    f"{source} expands over {_MOST_EXPANSION} times, to at least "
                    f"{describe_bytes(size)}, as no table does; if it is one, unpack it first"
                )
    return gzip.decompress(content)


_GZIP = b"\x1f\x8b"
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NPY = b"\x93NUMPY"
_ARCHIVE_ERRORS = EOFError, zlib.error, zipfile.BadZipFile
_POLARS_ERRORS = pl.exceptions.PolarsError, pl.exceptions.PanicException
# The columns of a Parquet file that is read in parts are known by its first cells.
_FIRST_CELLS, _FEWEST_ROWS = 50_000, 8


def _with_index_first(rows: pl.LazyFrame, metadata: dict[str, str]) -> pl.LazyFrame:
    """pandas stores its index last, or as a mere range. A named or dated one belongs first."""
    for index in reversed(json.loads(metadata.get("pandas", "{}")).get("index_columns", [])):
        schema = rows.collect_schema()
        if isinstance(index, dict):
            if index["name"] not in (None, *schema):
                values = index["start"] + index["step"] * pl.int_range(pl.len(), dtype=pl.Int64)
                rows = rows.select(values.alias(str(index["name"])), pl.all())
        elif index in schema:
            first = [named(index)]
            if index.startswith("__index_level_"):
                holds_times = not schema[index].is_numeric() and "ds" not in schema
                first = [first[0].alias("ds")] if holds_times else []
            rows = rows.select(*first, *(named(name) for name in schema if name != index))
    return rows


def _read_parquet(file: Path | io.BytesIO, source: str, in_parts: bool) -> Table:
    rows = _with_index_first(pl.scan_parquet(file, glob=False), pl.read_parquet_metadata(file))
    first = max(_FIRST_CELLS // max(len(rows.collect_schema()), 1), _FEWEST_ROWS)
    frame = (rows.head(first) if in_parts else rows).collect()
    numbers, unread = np.arange(1, len(frame) + 1), rows if in_parts else None
    return Table(frame, source, numbers, tuple(frame.columns), unread=unread)


def _from_bytes(content: bytes, source: str, reading: ReadOptions) -> Table:
    if content.startswith(_GZIP):
        content = _gunzipped(content, source)
    if content.startswith(_PARQUET):
        return _read_parquet(io.BytesIO(content), source, False)
    if content.startswith(_NPY):
        return array_table({"": read_array(io.BytesIO(content), len(content))}, source, None)
    if content.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            if all(name.endswith(".npy") for name in names):
                arrays = read_archive(io.BytesIO(content), source)
                return array_table(arrays, source, reading["array"])
            check_size(sum(file.file_size for file in archive.infolist()), source, "expands to")
            if len(names) == 1:
                return read_text(archive.read(names[0]), source, reading["encoding"])
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return read_workbook(content, source, reading["sheet"])
    return read_text(content, source, reading["encoding"])


def _read_file(path: Path, reading: ReadOptions, in_parts: bool) -> Table:
    source = "standard input" if str(path) == "-" else str(path)
    try:
        if str(path) == "-":
            return _from_bytes(sys.stdin.buffer.read(), source, reading)
        with (path := path.expanduser()).open("rb") as file:
            start = file.peek(8) if path.is_file() else b""
            if start.startswith(_NPY):
                return array_table({"": map_array(path)}, source, None)
            if start.startswith(_PARQUET):
                return _read_parquet(path, source, in_parts)
            check_size(os.fstat(file.fileno()).st_size, source)
            return _from_bytes(file.read(), source, reading)
    except InputError:
        raise
    except (OSError, ValueError, *_ARCHIVE_ERRORS, *_POLARS_ERRORS) as error:
        reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
        raise InputError(f"cannot read {source}: {reason}") from None


def open_table(
    given: Any, reading: ReadOptions, name: str = "the table", *, in_parts: bool = False
) -> Table:
    """given: a data frame, a path, or "-" for standard input.

    in_parts: leave a Parquet file unread, for `Table.take`.
    """
    require_polars_threads()
    if isinstance(given, str | os.PathLike):
        table = _read_file(Path(given), reading, in_parts)
    else:
        table = from_frame(given, name, reading["time_column"])
    if table.frame.is_empty():
        raise table.error("has no rows")
    return replace(table, reading=reading)
