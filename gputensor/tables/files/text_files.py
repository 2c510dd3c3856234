"""Read delimited text, whatever its encoding, line ending and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells.spreadsheet_text import unescaped
from gputensor.tables.cells.table import Table
from gputensor.tables.files import headers
from gputensor.tables.files.headers import FIRST_ROWS, find_header, is_prose, kinds
from gputensor.tables.options import spelled

# A line, with those that its quoted cells run on to. Any other quote is plain text.
_RECORD = re.compile(rb'(?!\Z)(?:[^\n"]++|(?<![^\n,;|\t])"(?:[^"]++|"")*+"(?![^\r\n,;|\t])|")*+\n?')
# UTF-32's marks begin with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;,|"
_MOST_COLUMNS = 1_000_000


def _guess_encoding(content: bytes, source: str) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:4096:2].count(0) for start in (0, 1))
    if max(even, odd) > max(min(len(content), 4096) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        # In text of one code page, no run of bytes would happen to be UTF-8.
        if b"\0" not in content and content[: error.start].isascii():
            note = "%s is not UTF-8, and is read as Windows-1252; if names look wrong, set %s"
            logger.warning(note, source, spelled("encoding"))
            return "cp1252"
    return "utf-8"


def _as_utf8(content: bytes, source: str, given: str | None) -> bytes:
    """With a line feed at the end of every line."""
    encoding = given or _guess_encoding(content, source)
    option = spelled("encoding")
    try:
        if b"\0" in content and not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
            raise InputError(f"{source} is not text, Parquet, an Excel workbook or a NumPy array")
        content = content.decode(encoding).encode()
    except (LookupError, TypeError):
        raise InputError(f"unknown {option} {given!r}; write it like 'cp1251'") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = f"the text is not {encoding}; set {option}"
        raise InputError(f"{source}, row {line}: {problem}") from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if content.count(b"\r") > content.count(b"\r\n"):
        content = re.sub(rb'("[^"\n]*")|\r+\n|\r', lambda found: found[1] or b"\n", content)
    return content


def _rows(content: bytes, separator: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


class _Dialect(NamedTuple):
    regular_rows: int
    width: int
    separator: str
    header: int


def _without_last_separator(rows: list[list[str]], width: int) -> tuple[list[list[str]], int]:
    """Some programs end every row with one, except the header."""
    if width > 2 and not any(row[-1].strip() for row in rows if len(row) == width):
        return [row[:-1] if len(row) == width else row for row in rows], width - 1
    return rows, width


def _dialect(lines: list[bytes], separator: str) -> _Dialect | None:
    """Each record is read alone, so that a quote in a title cannot swallow the header."""
    try:
        rows = [next(_rows(line, separator), []) for line in lines]
    except csv.Error:
        return None
    widths = Counter(len(row) for row in rows if len(row) > 1)
    for width in sorted(widths, key=lambda one: (-widths[one], -one))[:2]:
        if (header := find_header(*_without_last_separator(rows, width))) is not None:
            below = [row for row in rows[header + 1 :] if "".join(row).strip()]
            # In one column, neither a title with a comma nor a last count of 1,234 is a header.
            if any(len(row) > 1 for row in below) or (not below and "text" in kinds(rows[header])):
                return _Dialect(widths[width], width, separator, header)
    return None


def _slowly(content: bytes, separator: str, source: str, first_row: int) -> Iterator[list[str]]:
    """The rows, naming a malformed one. polars names none, and pads a short one without a word."""
    width, row = 0, first_row
    try:
        for cells in _rows(content, separator, strict=b'" ' not in content):
            width = width or len(cells)
            if len(cells) != width and "".join(cells[width:] or cells).strip():
                raise csv.Error(f"it has {len(cells)} cells, but the header has {width}")
            yield cells[:width] + [""] * (width - len(cells))
            row += 1
    except csv.Error as error:
        raise InputError(f"{source}, row {row}: {error}") from None


def _cells(content: bytes, separator: str, source: str, first_row: int) -> pl.DataFrame:
    """Everything is read as text, so that the ID 007 stays 007 and a bad cell can be named."""
    rows = _slowly(content, separator, source, first_row)
    if f'{separator} "'.encode() not in content:
        try:
            cells = pl.read_csv(content, has_header=False, infer_schema=False, separator=separator)
        except pl.exceptions.PolarsError:
            pass
        else:
            separators = content.count(separator.encode())
            full = separators == (cells.width - 1) * len(cells) and b'"' not in content
            if full or not cells[:, -1].has_nulls() or sum(1 for _ in rows) == len(cells):
                return cells
            rows = _slowly(content, separator, source, first_row)
    batches = iter(lambda: list(islice(rows, 2**16)), [])
    return pl.concat([pl.DataFrame(batch, orient="row") for batch in batches])


def _without_footer(content: bytes, separator: str, width: int, source: str) -> bytes:
    """Its last lines, if they have too few or too many cells, and are not rows cut short."""
    lines, footer = content.rstrip().rsplit(b"\n", FIRST_ROWS), 0
    for count, line in enumerate(reversed(lines[1:]), 1):
        try:
            cells = next(_rows(line, separator), [])
        except csv.Error:
            break
        first, is_blank = "".join(cells[:1]).strip(), not "".join(cells).strip()
        above = lines[-count - 1].strip().strip(separator.encode())
        worded = kinds([first]) == ["text"] and (is_prose(first) or not above)
        if len(cells) == width and not is_blank and not (worded and is_prose(first)):
            break
        footer = count if worded and len(cells) != width else footer
    if not footer:
        return content
    start = lines[-footer].decode().strip()[:60]
    logger.warning("%s: the lines below the data are left out, from %r", source, start)
    return b"\n".join([*lines[:-footer], b""])


def read_text(content: bytes, source: str, encoding: str | None) -> Table:
    content = _as_utf8(content, source, encoding)
    if not content.strip():
        raise InputError(f"{source} is empty")
    lines = [found[0] for found in islice(_RECORD.finditer(content), FIRST_ROWS)]
    for line in lines:
        if (cells := 1 + max(line.count(one.encode()) for one in _SEPARATORS)) > _MOST_COLUMNS:
            raise InputError(
                f"{source} has a row of {cells:,} cells, past the limit of {_MOST_COLUMNS:,} "
                "columns; write it long, with a row for each series and time"
            )
    declared = re.match(rb'"?sep=(.)"?\s*$', lines[0])
    separators = declared[1].decode("latin-1") if declared else _SEPARATORS
    lines[0] = b" " * len(lines[0]) if declared else lines[0]
    dialects = [found for one in separators if (found := _dialect(lines, one))]
    if not dialects:
        column = pl.Series(content.decode().splitlines()).str.strip_chars()
        column = column.str.replace(r'^"(.*)"$', "$1")
        parted = column.head(FIRST_ROWS).filter(column.head(FIRST_ROWS).str.contains(r"[,;|\t]"))
        if 2 * sum(kinds([line]) == ["text"] for line in parted) > len(lines):
            problem = "expected a header that names every column, such as unique_id,ds,y"
            raise InputError(f"{source}: {problem}")
        return headers.from_cells(column.to_frame(), source)
    _, width, separator, header = max(dialects, key=lambda dialect: dialect[:2])
    above = lines[:header]
    headers.note_titles([[line.decode().strip().strip(separator)] for line in above], source)
    content = _without_footer(content[sum(map(len, above)) :], separator, width, source)
    frame = _cells(content, separator, source, header + 1)
    if b"'" in content or b"=" in content:
        frame = frame.select(unescaped(pl.all()))
    return headers.below_header(frame, source, header + 1, separator)
