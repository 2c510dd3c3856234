"""Split rows into chunks that bound memory."""

import torch

# Numbers in one working array on a CPU: 32 MB in float64.
CHUNK_CELLS = 2**22
# On a GPU, one such array may take this share of its memory, as the inverse.
_GPU_SHARE = 32


def chunk_cells(device: torch.device | None) -> int:
    """They follow the whole memory, not the free, so that a run can be repeated."""
    if device is None or device.type != "cuda":
        return CHUNK_CELLS
    memory = torch.cuda.get_device_properties(device).total_memory
    return max(memory // (8 * _GPU_SHARE), CHUNK_CELLS)


def row_chunks(
    rows: int, cells_per_row: int, device: torch.device | None = None, *, multiple: int = 1
) -> list[slice]:
    """Slices over `rows` that each cover about `chunk_cells`, and at least one row.

    multiple: of their sizes, where that many rows fit.
    """
    size = max(1, chunk_cells(device) // max(cells_per_row, 1))
    size -= size % multiple if size > multiple else 0
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
