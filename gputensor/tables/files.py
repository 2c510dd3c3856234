"""Read and write CSV and Parquet files."""

import codecs
import csv
import gzip
import io
import json
import sys
import zlib
from pathlib import Path

import numpy as np
import polars as pl

from gputensor.kernels.errors import InputError
from gputensor.models.files import check_destination, replacing
from gputensor.tables.table import Table, check_names

_WRITABLE = (".csv", ".parquet")


def _check_text(content: bytes, source: str) -> None:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, row {line}: the text is not UTF-8; save it as CSV UTF-8"
        ) from None
    if b"\0" in content:
        raise InputError(f"{source} is neither UTF-8 text nor Parquet; save it as CSV UTF-8")


def _check_rows(content: bytes, source: str) -> None:
    """Name the first malformed row. polars names none, and pads a short one without a word."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), strict=True)
    width, row = 0, 1
    try:
        for cells in reader:
            width = width or len(cells)
            if len(cells) != width and "".join(cells).strip():
                raise csv.Error(f"it has {len(cells)} cells, but the header has {width}")
            row += 1
    except csv.Error as error:
        raise InputError(f"{source}, row {row}: {error}") from None


def _read_csv(content: bytes, source: str) -> Table:
    _check_text(content, source)
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    text = content.lstrip(b"\r\n")
    header_row = content.count(b"\n", 0, len(content) - len(text)) + 1
    if b"," not in text[: text.find(b"\n")]:
        raise InputError(
            f"{source}, row {header_row}: expected column names separated by commas, "
            "such as unique_id,ds,y"
        )
    # Everything is read as text, so that the ID 007 stays 007 and a bad cell can be named.
    try:
        cells = pl.read_csv(text, has_header=False, infer_schema=False)
    except pl.exceptions.PolarsError:
        _check_rows(content, source)
        raise
    if cells[:, -1].has_nulls():
        _check_rows(content, source)
    names = [(name or "").strip() for name in cells.row(0)]
    cells = cells[1:]
    # Spreadsheets leave empty columns and rows behind.
    kept = [i for i, name in enumerate(names) if name or cells[:, i].null_count() < len(cells)]
    if sum(not names[i] for i in kept) > 1:
        raise InputError(f"{source}, row {header_row}: expected a name for every column")
    check_names([names[i] for i in kept], source)
    frame = pl.DataFrame({names[i]: cells[:, i] for i in kept})
    filled = frame.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
    rows = filled.arg_true().to_numpy()
    return Table(frame[rows], source, rows + header_row + 1, tuple(frame.columns))


def _read_parquet(content: bytes, source: str) -> Table:
    frame = pl.read_parquet(content)
    # pandas stores its index last, or as a mere range. A named or dated one belongs first.
    written_by_pandas = json.loads(
        pl.read_parquet_metadata(io.BytesIO(content)).get("pandas", "{}")
    )
    for index in reversed(written_by_pandas.get("index_columns", [])):
        if isinstance(index, dict):
            values = np.arange(index["start"], index["stop"], index["step"])
            if index["name"] not in (None, *frame.columns) and len(values) == len(frame):
                frame.insert_column(0, pl.Series(str(index["name"]), values))
        elif index in frame.columns:
            column = frame.drop_in_place(index)
            if not index.startswith("__index_level_"):
                frame.insert_column(0, column)
            elif not column.dtype.is_numeric() and "ds" not in frame.columns:
                frame.insert_column(0, column.rename("ds"))
    return Table(frame, source, np.arange(1, len(frame) + 1), tuple(frame.columns))


def read_table(path: Path) -> Table:
    """Read a CSV, gzipped CSV or Parquet file. Its first bytes say which it is."""
    source = str(path)
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if not content.strip():
            raise InputError(f"{source} is empty")
        return (_read_parquet if content.startswith(b"PAR1") else _read_csv)(content, source)
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
        raise InputError(f"cannot read {source}: {reason}") from None


def check_output(
    path: Path | None,
    inputs: list[Path | None],
    checkpoint: Path | None = None,
    suffixes: tuple[str, ...] = _WRITABLE,
) -> None:
    """Refuse an output path before the work starts."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    target = check_destination(path)
    if target.exists() and any(one and one.exists() and target.samefile(one) for one in inputs):
        raise InputError(f"cannot write {path}: it is an input file")
    if checkpoint and checkpoint.expanduser().resolve() == target.resolve():
        raise InputError(f"cannot write {path}: it is the file of --checkpoint")


def write_table(frame: pl.DataFrame, path: Path | None) -> None:
    """Write CSV or Parquet, by the name's ending; None is CSV on standard output."""
    if path is not None and path.suffix.lower() == ".parquet":
        with replacing(path) as draft:
            frame.write_parquet(draft)
        return
    zoned = any(getattr(dtype, "time_zone", None) for dtype in frame.dtypes)
    time_format = "%Y-%m-%dT%H:%M:%S%.f" + "%:z" * zoned
    content = frame.write_csv(datetime_format=time_format).encode()
    if path is None:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    with replacing(path) as draft:
        draft.write_bytes(content)
