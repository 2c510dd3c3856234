"""Read a .npy or .npz array whose last axis is time."""

import io
import itertools
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl
import torch

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.memory import require_memory
from gputensor.tables.cells.table import Matrix, Table
from gputensor.tables.options import spelled


def read_array(file: IO[bytes], size: int) -> np.ndarray:
    """size: the bytes that the file holds. NumPy would allocate whatever its header claims."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array claims the shape {list(shape)}, but has only {size:,} bytes")
    file.seek(0)
    return np.lib.format.read_array(file)


def read_archive(file: Path | io.BytesIO, source: object) -> dict[str, np.ndarray]:
    try:
        with file.expanduser().open("rb") if isinstance(file, Path) else file as opened:
            if not zipfile.is_zipfile(opened):
                raise ValueError("it is not a zip archive")
            opened.seek(0)
            with zipfile.ZipFile(opened) as archive:
                members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
                needs = {"its arrays": sum(one.file_size for one in members)}
                require_memory(f"reading {source}", needs, torch.device("cpu"))
                return {
                    member.filename[:-4]: read_array(archive.open(member), member.file_size)
                    for member in members
                }
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {source} as .npz arrays: {reason}") from None


def choose_array(source: object, arrays: Mapping[str, np.ndarray], name: str | None) -> str:
    """The array that is named, or else the only one of numbers with the most axes."""
    numeric = {key: one.ndim for key, one in arrays.items() if np.asarray(one).dtype.kind in "biuf"}
    fitting = [key for key in numeric if numeric[key] == max(numeric.values())]
    if name is None and len(fitting) == 1:
        return fitting[0]
    if name is None or name not in numeric:
        remedy = f"name one with {spelled('array')}"
        raise InputError(f"{source} has the arrays of numbers {list(numeric)}; {remedy}")
    return name


def _labels(size: int, others: list[np.ndarray], time: bool) -> np.ndarray:
    """The only other array that could label an axis; or else the indices."""
    fitting = [one for one in others if one.shape == (size,) and len(np.unique(one)) == size]
    if time:
        fitting = [one for one in fitting if one.dtype.kind in "iuM" and (one[1:] > one[:-1]).all()]
    else:
        fitting = [one for one in fitting if one.dtype.kind == "U"]
    if len(fitting) != 1:
        return np.arange(size)
    (found,) = fitting
    if found.dtype.kind != "M":
        return found
    days = found.astype("datetime64[D]")
    return days if (found == days).all() else found.astype("datetime64[us]")


def array_table(arrays: Mapping[str, np.ndarray], source: str, name: str | None) -> Table:
    """A series is named by its labels along the leading axes, such as 3/7."""
    values = arrays[name := choose_array(source, arrays, name)]
    if not values.ndim or not values.size:
        raise InputError(f"{source} has the shape {list(values.shape)}, and so no series")
    others = [np.asarray(one) for key, one in arrays.items() if key != name]
    axes = [_labels(size, others, False).astype(str) for size in values.shape[:-1]]
    ids = ["/".join(parts) or "y" for parts in itertools.product(*axes)]
    times = pl.Series(_labels(values.shape[-1], others, True))
    frame, matrix = pl.DataFrame({"unique_id": ids}), Matrix(values.reshape(len(ids), -1), times)
    return Table(frame, source, np.arange(len(ids)), ("unique_id",), matrix=matrix)
