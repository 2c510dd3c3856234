"""Find the header among a file's first rows, and make a table of the cells below it."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells.numbers import is_number
from gputensor.tables.cells.table import Table, check_names
from gputensor.tables.cells.times import is_date

# A header is sought among so many rows, and known by so many of their cells.
FIRST_ROWS, _FIRST_CELLS = 60, 12

Row = Sequence[str]
_METADATA = r"(?i)units?( of .*)?|sources?|frequency|description|(series|data) (id|type|name|code)"
_TIME_NAME = r"(?i)ds|date|datetime|timestamp|time|period|year|quarter|month|week|day"


def is_prose(text: str) -> bool:
    """Whether a cell reads as a footnote or a source, rather than as a name."""
    opening = r"(?i)[#*©†]|[\[(]\w{1,2}[)\]] |(sources?|notes?|footnotes?|copyright)\b"
    return bool(re.match(opening, text) or re.search(r"[^\W\d]: ", text) or text.count(" ") > 5)


def _describes(row: Row, header: Row) -> bool:
    """Whether a row of words gives the units or sources of the names above it, and no names."""
    cells, names = ([cell.strip() for cell in one if cell.strip()] for one in (row, header))
    dated, own = (any(re.fullmatch(_TIME_NAME, cell) for cell in one) for one in (names, cells))
    labelled = re.fullmatch(_METADATA, cells[0]) and not re.fullmatch(_TIME_NAME, row[1].strip())
    return len(set(cells)) < len(cells) or bool(labelled) or (dated and not own)


def kinds(row: Row) -> list[str]:
    """Of the row's first cells: "number", "date", "text" or "missing"."""
    cells = row[:_FIRST_CELLS]
    numbers = is_number(pl.Series(cells, dtype=pl.String))
    return [
        "missing" if number is None else "number" if number else "date" if is_date(cell) else "text"
        for cell, number in zip(cells, numbers, strict=True)
    ]


def find_header(rows: Sequence[Row], width: int) -> int | None:
    """The first row that names every column in use, but perhaps the first, as an index has none.

    A title may fill such a row too, but then a row of names follows it: at once, or after a gap.
    """
    whole = {i: row for i, row in enumerate(rows) if len(row) == width and "".join(row).strip()}
    filled = {i: {j for j, cell in enumerate(row) if cell.strip()} for i, row in whole.items()}
    used = sorted(set().union(*filled.values()))
    needed = set(used[1:] or used)

    def kinds_in_use(index: int) -> list[str]:
        return kinds([whole[index][j] for j in used[:_FIRST_CELLS]])

    def is_names(index: int) -> bool:
        own = kinds_in_use(index)
        dated = set(own[1:]) == {"date"} and index + 1 in whole
        dated = dated and "date" not in kinds_in_use(index + 1)
        return needed <= filled[index] and (set(own) == {"text"} or dated)

    first = next((index for index in whole if needed <= filled[index]), None)
    for position, index in enumerate(whole):
        after_gap = position > 0 and not "".join(rows[index - 1]).strip()
        if after_gap and 2 * position <= len(whole) and is_names(index):
            first = index
    header = first
    for index in whole:
        if header is None or index <= header:
            continue
        own, below = kinds_in_use(header), kinds_in_use(index)
        if not is_names(index):
            alike = all(b in (a, "missing") for a, b in zip(own, below, strict=True))
            return None if alike and ("date" in own or set(own) == {"number"}) else header
        if len(used) > 1 and _describes(whole[index], whole[header]):
            return header
        header = index
    return first


def note_titles(rows: Sequence[Row], source: str) -> None:
    titles = [text for row in rows if (text := " ".join(row).strip())]
    if titles:
        note = "%s: %d line(s) above the header are left out, from %r"
        logger.info(note, source, len(titles), titles[0][:60])


def below_header(cells: pl.DataFrame, source: str, header_row: int, separator: str | None) -> Table:
    """cells: all text, from the header on. header_row: its number, from 1."""
    names = [(name or "").strip() for name in cells.row(0)]
    columns = zip(names, cells[1:].get_columns(), strict=True)
    # Spreadsheets leave empty columns and rows behind.
    kept = [(name, text) for name, text in columns if name or (text.str.strip_chars() != "").any()]
    if sum(not name for name, _ in kept) > 1:
        raise InputError(f"{source}, row {header_row}: expected a name for every column")
    check_names([name for name, _ in kept], source)
    frame = pl.DataFrame(dict(kept))
    # The first columns settle nearly every row, and a wide table has many.
    empty = np.ones(len(frame), bool)
    for _, column in kept:
        empty &= (column.str.strip_chars() == "").fill_null(True).to_numpy()
        if not empty.any():
            break
    rows = np.flatnonzero(~empty)
    frame = frame[rows] if empty.any() else frame
    return Table(frame, source, rows + header_row + 1, tuple(frame.columns), separator=separator)


def from_cells(cells: pl.DataFrame, source: str) -> Table:
    """Of text that may have titles above its header, or be one column with no header."""
    rows = [[cell or "" for cell in row] for row in islice(cells.iter_rows(), FIRST_ROWS)]
    used = {j for row in rows for j, cell in enumerate(row) if cell.strip()}
    start = next((i for i, row in enumerate(rows) if "".join(row).strip()), 0)
    if len(used) == 1 and kinds([rows[start][min(used)]]) != ["text"]:
        names = ["y" if j in used else None for j in range(cells.width)]
        top = pl.DataFrame([names], cells.schema, orient="row")
        return below_header(pl.concat([top, cells[start:]]), source, start, None)
    header = find_header(rows, cells.width)
    if header is None:
        problem = "expected a name for every column, such as unique_id,ds,y"
        raise InputError(f"{source}, row {start + 1}: {problem}")
    note_titles(rows[:header], source)
    return below_header(cells[header:], source, header + 1, None)
