"""Turn what a caller passes as a tensor of counts into a checked one."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.entries import is_sparse, stored_entries
from gputensor.models.inputs.observations import Support, as_tensor
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.running.memory import require_memory
from gputensor.models.storage.files import PathLike
from gputensor.models.tensors.dense import DenseTensor
from gputensor.models.tensors.folding import Folding
from gputensor.models.tensors.places import flat_places, is_marked
from gputensor.models.tensors.sparse import SparseTensor
from gputensor.models.tensors.values import as_counts, refuse_bad_values

CountTensor = DenseTensor | SparseTensor


def map_array(path: PathLike) -> np.ndarray:
    """A .npy file, mapped into memory."""
    try:
        return np.lib.format.open_memmap(Path(path).expanduser(), mode="r")
    except (OSError, ValueError, EOFError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} as a .npy array of numbers: {reason}") from None


def _folding(shape: Sequence[int], seasons: Sequence[int] | None, start: int) -> Folding | None:
    if not shape or 0 in shape:
        raise InputError(f"y must have an axis and at least one value, not the shape {list(shape)}")
    if math.prod(shape) >= 2**61:
        raise InputError(f"y must have under 2**61 cells, not the shape {list(shape)}")
    if start and not seasons:
        raise InputError("start is the first step's place in a cycle, so it needs seasons")
    return Folding.checked(seasons, start, shape[-1]) if seasons else None


def _absent(folding: Folding | None, given: Tensor | None, device: torch.device) -> Tensor | None:
    absent = folding.step_of_cells(device) < 0 if folding else given
    return absent.to(device) if absent is not None and absent.any() else None


def _read_sparse(
    y: Any, support: Support, folding: Folding | None, absent: Tensor | None,
    scale: float | None, options: RunOptions,
) -> SparseTensor:  # fmt: skip
    given = torch.sparse_coo_tensor(
        *stored_entries(y, options.device), tuple(y.shape), check_invariants=True
    ).coalesce()
    places, values = flat_places(given.indices(), y.shape), given.values()
    refuse_bad_values(values, support, y.shape, places.__getitem__)
    if folding:
        places, order = folding.fold_places(places).sort()
        values = values[order]
    values = as_counts(values, scale)
    kept = values != 0
    if absent is not None:
        kept &= ~is_marked(places, absent)
    return SparseTensor(given, folding, absent, scale, options, places[kept], values[kept])


def read_tensor(
    y: Any,
    support: Support,
    options: RunOptions,
    *,
    seasons: Sequence[int] | None,
    start: int,
    absent: Tensor | None = None,
    scale: float | None = None,
) -> CountTensor:
    """y: dense, sparse, a memory map or the path of a .npy file. With seasons, time comes last."""
    y = map_array(y) if isinstance(y, str | os.PathLike) else y
    if not is_sparse(y) and not isinstance(y, np.memmap):
        y = as_tensor("y", y, options.device).clone()  # the fit keeps it
    folding = _folding(y.shape, seasons, start)
    absent = _absent(folding, absent, options.device)
    if is_sparse(y):
        data: CountTensor = _read_sparse(y, support, folding, absent, scale, options)
    else:
        data = dense = DenseTensor(y, folding, absent, scale, options)
        dense.check(support)
    if not data.totals.total > 0:
        hint = "" if scale is None else f" once it is multiplied by {scale:g} and rounded down"
        raise InputError(f"every value of y is zero or missing{hint}, so there is nothing to fit")
    return data


def stored_tensors(data: CountTensor) -> dict[str, Tensor]:
    """y as it was given, for a saved file."""
    if isinstance(data, DenseTensor):
        require_memory("saving", {"y": 8 * math.prod(data.y.shape)}, data.options.device)
        tensors = {"values": data.given((...,))}
    else:
        tensors = {"values": data.y.values(), "indices": data.y.indices()}
        tensors["shape"] = torch.tensor(data.y.shape)
    return tensors if data.absent is None else tensors | {"absent": data.absent}


def restored_tensor(tensors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
    """y and its absent cells, from `stored_tensors`."""
    y = tensors["values"]
    if "indices" in tensors:
        shape = tensors["shape"].tolist()
        y = torch.sparse_coo_tensor(tensors["indices"], y, shape, check_invariants=True)
    return y, tensors.get("absent")
