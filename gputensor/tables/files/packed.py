"""Refuse a file that would not fit in memory once it is unpacked and read."""

import gzip
import io
import zipfile

import torch

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.running.memory import available_bytes, describe_bytes

# Reading text takes about so many times its size.
_MEMORY_PER_BYTE = 6
_PIECE = 2**24
# Deflate reaches about 1,030 on one byte repeated. A table's rows differ, and stay far below.
_MOST_EXPANSION, _ANY_EXPANSION_UP_TO = 800, 2**28


def check_size(size: int, source: str, what: str = "has") -> None:
    free = available_bytes(torch.device("cpu"))
    if _MEMORY_PER_BYTE * size > free:
        raise InputError(
            f"{source} {what} {describe_bytes(size)}, and reading takes {_MEMORY_PER_BYTE} times "
            f"that, but {describe_bytes(free)} of memory are free; split it by series, or use "
            "Parquet"
        )


def check_members(archive: zipfile.ZipFile, source: str) -> None:
    check_size(sum(one.file_size for one in archive.infolist()), source, "expands to")


def gunzipped(content: bytes, source: str) -> bytes:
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
