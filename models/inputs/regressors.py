"""Read regressors, shared or by series, as named columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.observations import MAX_MAGNITUDE, as_tensor, refuse_cells

# Each column is [series, time], or [1, time] if all series share it.
Columns = Mapping[str, Tensor]


def _split(regressors: Any, device: torch.device) -> dict[str, Tensor]:
    if regressors is None:
        return {}
    if isinstance(regressors, Mapping):
        return {
            str(name): as_tensor(f"the regressor {name!r}", values, device)
            for name, values in regressors.items()
        }
    stacked = as_tensor("regressors", regressors, device)
    if stacked.ndim <= 1:
        return {"0": stacked}
    return {str(index): column for index, column in enumerate(stacked.unbind(-1))}


def read_regressors(
    regressors: Any,
    shape: Sequence[int],
    device: torch.device,
    *,
    y: Tensor | None = None,
    names: Sequence[str] | None = None,
) -> Columns:
    """Check regressors for [series, time] = `shape`. NaN is allowed only where `y` is missing.

    names: the columns that a fit was made with, when these are to continue them.
    """
    series, steps = shape
    columns = _split(regressors, device)
    for name, column in columns.items():
        if column.shape not in ((steps,), (1, steps), (series, steps)):
            raise InputError(
                f"the regressor {name!r} has the shape {list(column.shape)}, not [{steps}] "
                f"(shared) or [{series}, {steps}] (by series); one array of regressors is "
                "[time, regressor] or [series, time, regressor]"
            )
    if names is not None:
        if absent := [name for name in names if name not in columns]:
            raise InputError(
                f"the fit uses the regressors {absent}, so it needs their values for these "
                f"{steps} steps: pass regressors=, or for the fit of a table use TableFit.paths"
            )
        if unknown := [name for name in columns if name not in names]:
            raise InputError(f"the fit was made without the regressors {unknown}")
    columns = {name: torch.atleast_2d(column) for name, column in columns.items()}
    for name, column in columns.items():
        shared = len(column) < series
        missing = column.isnan()
        if y is not None:
            missing = missing & (~y.isnan().all(0) if shared else ~y.isnan())
        first_row = None if shared else 0
        refuse_cells(missing, column, f"the regressor {name!r} has no value", first_row)
        too_large = f"the regressor {name!r} is {{}}, past the limit of {MAX_MAGNITUDE:g}"
        refuse_cells(column.abs() > MAX_MAGNITUDE, column, too_large, first_row)
    return columns


def carry_forward(column: Tensor) -> Tensor:
    """Fill each gap with the value before it, and a leading one with 0."""
    steps = torch.arange(column.shape[1], device=column.device)
    return column.gather(1, (steps * ~column.isnan()).cummax(1).values).nan_to_num()


def appended(old: Tensor, new: Tensor) -> Tensor:
    """One column after another in time. Either may be shared, and the other by series."""
    rows = max(len(old), len(new))
    return torch.cat([old.expand(rows, -1), new.expand(rows, -1)], 1)


def stack_columns(columns: Columns, names: Sequence[str], like: Tensor) -> Tensor:
    """[series or 1, time, regressor]. like: any [time, ...] tensor."""
    if not names:
        return like.new_empty(1, len(like), 0)
    return torch.stack(torch.broadcast_tensors(*(columns[name] for name in names)), -1)
