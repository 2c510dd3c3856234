"""Turn what a caller passes as a tensor of counts into a checked one."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.chunks import CHUNK_CELLS, row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.entries import is_sparse, stored_entries
from gputensor.models.inputs.observations import Support, as_tensor, sparse_tensor
from gputensor.models.inputs.run_options import RunOptions, check_continuation
from gputensor.models.storage.files import PathLike
from gputensor.models.tensors.dense import DenseTensor
from gputensor.models.tensors.folds import Folding
from gputensor.models.tensors.named import NamedTensor
from gputensor.models.tensors.positions import flat_positions, is_marked
from gputensor.models.tensors.sparse import SparseTensor
from gputensor.models.tensors.values import refuse_bad_values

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
        raise InputError("start is the first step's phase in a cycle, so it needs seasons")
    return Folding.checked(seasons, start, shape[-1]) if seasons else None


def _stored_cells(y: Any, support: Support, device: torch.device) -> tuple[Tensor, Tensor]:
    """Of a sparse y: the sorted flat positions, and the checked values."""
    indices, values = stored_entries(y, device)
    positions, values = torch.empty_like(indices[0]), values.clone()
    for some in row_chunks(len(values), 1):
        for index, size in zip(indices[:, some], y.shape, strict=True):
            if index.min() < 0 or index.max() >= size:
                raise InputError(f"y stores a cell outside its shape {list(y.shape)}")
        positions[some] = flat_positions(indices[:, some], y.shape)
    if not (positions[1:] > positions[:-1]).all():
        summed = sparse_tensor(
            positions[None], values, (math.prod(y.shape),), check=False
        ).coalesce()
        positions, values = summed.indices()[0], summed.values()
    for some in row_chunks(len(values), 1):
        refuse_bad_values(values[some], support, y.shape, positions[some].__getitem__)
    return positions, values


def _fold_(positions: Tensor, values: Tensor, folding: Folding) -> None:
    """Folding reorders only the cells of one series, so whole series are sorted at a time."""
    firsts = positions[::CHUNK_CELLS] // folding.steps * folding.steps
    for start, stop in itertools.pairwise([*torch.searchsorted(positions, firsts).tolist(), None]):
        positions[start:stop], order = folding.fold_positions(positions[start:stop]).sort()
        values[start:stop] = values[start:stop][order]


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
    shape, folding = tuple(y.shape), _folding(y.shape, seasons, start)
    if folding:
        absent = folding.step_of_cells(options.device) < 0
    absent = absent.to(options.device) if absent is not None and absent.any() else None
    if is_sparse(y):
        positions, values = _stored_cells(y, support, options.device)
        if folding:
            _fold_(positions, values, folding)
        elif absent is not None:
            kept = ~is_marked(positions, absent)
            positions, values = positions[kept], values[kept]
        data: CountTensor = SparseTensor(shape, folding, absent, scale, options, positions, values)
    else:
        data = dense = DenseTensor(shape, folding, absent, scale, options, y)
        dense.check(support)
    if not data.totals.total > 0:
        hint = "" if scale is None else f" once it is multiplied by {scale:g} and rounded down"
        raise InputError(f"every value of y is zero or missing{hint}, so there is nothing to fit")
    return data


def continued_tensor(data: CountTensor, y: Any, support: Support) -> CountTensor:
    """With further steps along the last axis. It is sparse if the first part was."""
    options, folding, before = data.options, data.folding, data.given_shape
    if isinstance(y, NamedTensor) or (data.absent is not None and not folding):
        raise InputError("a tensor that is folded by its calendar cannot be continued; fit it anew")
    y = map_array(y) if isinstance(y, str | os.PathLike) else y
    if is_sparse(y):
        entries = stored_entries(y, options.device)
        later = sparse_tensor(*entries, tuple(y.shape))
    else:
        later = as_tensor("y", y, options.device)
    if later.ndim == len(before) == 2 and later.shape[1]:
        check_continuation(later.shape, before[0])
    if not later.ndim or tuple(later.shape[:-1]) != before[:-1] or not later.shape[-1]:
        wanted = ", ".join([*map(str, before[:-1]), "steps"])
        raise InputError(f"y must have the shape [{wanted}] to go on, not {list(later.shape)}")
    stored = later.to_sparse().coalesce()
    positions = flat_positions(stored.indices(), later.shape)
    refuse_bad_values(stored.values(), support, later.shape, positions.__getitem__)
    if isinstance(data, DenseTensor):
        size = 24 * (math.prod(before) + later.numel())
        needs = {"y, in memory: fit the longer file anew": size}
        require_memory("this update", needs, options.device)
        whole = torch.cat([data.given((...,)), later.to_dense()], -1)
    else:
        whole = torch.cat([data.y, stored], -1)
    seasons, start = (folding.seasons, folding.start) if folding else (None, 0)
    return read_tensor(whole, support, options, seasons=seasons, start=start, scale=data.scale)


def stored_tensors(data: CountTensor) -> dict[str, Tensor]:
    """y as it was given, for a saved file."""
    if isinstance(data, DenseTensor):
        require_memory("saving", {"y": 8 * math.prod(data.y.shape)}, data.options.device)
        tensors = {"values": data.given((...,))}
    else:
        y = data.y
        tensors = {"values": y.values(), "indices": y.indices(), "shape": torch.tensor(y.shape)}
    return tensors if data.absent is None else tensors | {"absent": data.absent}


def restored_tensor(tensors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
    """y and its absent cells, from `stored_tensors`."""
    y = tensors["values"]
    if "indices" in tensors:
        shape = tensors["shape"].tolist()
        y = sparse_tensor(tensors["indices"], y, shape)
    return y, tensors.get("absent")
