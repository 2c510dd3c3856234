"""A [series, time] matrix as the list of its cells that are not zero."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import CellError, InputError
from gputensor.models.inputs.observations import (
    Support,
    as_tensor,
    cell_error,
    faults,
    series_shape,
    sparse_tensor,
)
from gputensor.models.inputs.run_options import RunOptions


class Entries(NamedTuple):
    shape: tuple[int, int]
    positions: Tensor  # [2, entry]: series and step, sorted, none twice
    values: Tensor  # [entry] float64; NaN is missing
    sparse: bool  # whether the caller's matrix was
    modes: tuple[int, ...] = ()  # of a tensor, whose combinations are the series


def is_sparse(y: Any) -> bool:
    if isinstance(y, Tensor):
        return y.layout != torch.strided
    sparse = sys.modules.get("scipy.sparse")  # whoever has such a matrix has imported it
    return sparse is not None and sparse.issparse(y)


def stored_entries(y: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    """Positions [axis, entry] and values of a sparse matrix. A position may be listed twice."""
    if isinstance(y, Tensor):
        y = y.detach().to_sparse()
        # torch has no other names for the entries of a tensor that is not coalesced.
        positions, values = y._indices(), y._values()  # noqa: SLF001
        if y.dense_dim():  # whole rows are stored
            within = values.to_sparse()
            rows = positions[:, within.indices()[0]]
            positions, values = torch.cat([rows, within.indices()[1:]]), within.values()
    else:
        y = y.tocoo(copy=y.dtype == bool)
        if y.dtype == bool:  # True twice is True
            y.sum_duplicates()
        positions, values = torch.from_numpy(np.stack(y.coords).astype(np.int64)), y.data
    return positions.to(device), as_tensor("y", values, device)


def read_entries(y: Any, support: Support, options: RunOptions) -> Entries:
    """Check dense, SciPy sparse or torch sparse data. Sparse data are never made dense."""
    if not is_sparse(y):
        dense = options.read(y, support)
        return Entries(series_shape(dense.shape), dense.nonzero().T, dense[dense != 0], False)
    shape = series_shape(y.shape)
    positions, values = stored_entries(y, options.device)
    positions = torch.nn.functional.pad(positions, (0, 0, 2 - len(positions), 0))
    # Both libraries mean the sum where a position is listed twice.
    summed = sparse_tensor(positions, values, shape).coalesce()
    positions, values = summed.indices(), summed.values()
    for bad, problem in faults(values, support, options.dtype):
        for entry in bad.nonzero()[:1, 0]:
            raise cell_error(problem, values[entry], *positions[:, entry].tolist())
    return Entries(shape, positions[:, values != 0], values[values != 0], True)


def read_tensor_entries(y: Any, support: Support, options: RunOptions) -> Entries:
    """Likewise for [mode, …, time], with any number of modes."""
    y = y if is_sparse(y) else as_tensor("y", y, options.device)
    if len(y.shape) <= 2:
        return read_entries(y, support, options)
    *modes, steps = y.shape
    if not 0 < math.prod(y.shape) < 2**61:
        raise InputError(f"y must have from one to 2**61 cells, not the shape {list(y.shape)}")
    if is_sparse(y):
        positions, values = stored_entries(y, options.device)
        strides = positions.new_tensor(
            [math.prod(modes[after + 1 :]) for after in range(len(modes))]
        )
        positions = torch.stack([(positions[:-1] * strides[:, None]).sum(0), positions[-1]])
        y = sparse_tensor(positions, values, (math.prod(modes), steps))
    try:
        entries = read_entries(y if y.is_sparse else y.flatten(0, -2), support, options)
    except CellError as error:
        index = [*map(int, np.unravel_index(error.series or 0, modes)), error.step]
        raise InputError(f"y{index}: {error.problem}") from None
    return entries._replace(modes=tuple(modes))
