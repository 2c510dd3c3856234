"""Read a sheet of a workbook as text, with the errors that its formulas gave."""

import re
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells.table import Table
from gputensor.tables.files.headers import from_cells
from gputensor.tables.options import spelled

# By the reader's names for them.
_ERRORS = {
    "Div0": "#DIV/0!",
    "Name": "#NAME?",
    "Null": "#NULL!",
    "Num": "#NUM!",
    "Ref": "#REF!",
    "Value": "#VALUE!",
    "NA": "#N/A",
}


def _cells(sheet: Any, source: str) -> pl.DataFrame:
    """The reader leaves an error's cell empty, and lists it only through pyarrow."""
    if find_spec("pyarrow") is None:
        note = "%s: without pyarrow, a cell with an error such as #DIV/0! passes for an empty one"
        logger.warning(note, source)
        return sheet.to_polars()
    batch, found = sheet.to_arrow_with_errors()
    columns = pl.DataFrame(batch).get_columns()
    for error in found.errors if found else ():
        row, column = error.offset_position
        kind = re.search(r"Error\((\w+)\)", error.detail)
        columns[column][row] = _ERRORS.get(kind[1] if kind else "", "#ERROR!")
    return pl.DataFrame(columns)


def read_workbook(content: bytes, source: str, sheet: str | None) -> Table:
    try:
        import fastexcel
    except ImportError:
        remedy = "the extra excel: pip install fastexcel pyarrow"
        raise InputError(f"{source} is a workbook, which needs {remedy}") from None
    try:
        book = fastexcel.read_excel(content)
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{source} has no sheet {sheet!r}, only {book.sheet_names}")
        sheets = [
            book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            for name in ([sheet] if sheet else book.sheet_names)
        ]
        filled = [one for one in sheets if one.height and one.width]
        if len(filled) > 1:
            names = [one.name for one in filled]
            raise InputError(f"{source} has the sheets {names}; name one with {spelled('sheet')}")
        if not filled:
            raise InputError(f"{source} is empty")
        # A time of day comes on the day that Excel counts from.
        cells = _cells(filled[0], source).select(pl.all().str.replace(r"^1899-12-3[01] ", ""))
        return replace(from_cells(cells, source), workbook=True)
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"cannot read {source} as a workbook: {reason}") from None
