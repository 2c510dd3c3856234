"""Split rows into chunks that bound memory."""

# Numbers in one working array: 32 MB in float64.
CHUNK_CELLS = 2**22


def row_chunks(rows: int, cells_per_row: int, *, multiple: int = 1) -> list[slice]:
    """Slices over `rows` that each cover about CHUNK_CELLS, and at least one row.

    multiple: of their sizes, where that many rows fit.
    """
    size = max(1, CHUNK_CELLS // max(cells_per_row, 1))
    size -= size % multiple if size > multiple else 0
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
