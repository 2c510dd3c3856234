"""Turn what a caller passes as data into a checked tensor."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import resolve_device
from gputensor.kernels.runtime.errors import CellError, InputError
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.checks import largest_exact_count

Support = Literal["count", "binary", "nonnegative", "real"]

# Squares of real data must stay finite.
MAX_MAGNITUDE = 1e100


def choose_device(device: str | torch.device | None, data: object) -> torch.device:
    """The device asked for, or else the one that the data are on."""
    if device is not None:
        return resolve_device(device)
    return data.device if isinstance(data, Tensor) else torch.device("cpu")


def as_tensor(name: str, values: Any, device: torch.device) -> Tensor:
    """A float64 tensor that may share memory with `values`. Masked cells and None become NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} must hold real numbers, not {values.dtype}")
        return values.detach().to_dense().to(device, torch.float64)
    if hasattr(values, "columns"):
        raise InputError(
            f"{name} is a table, but a tensor or array is needed here; "
            "gt.forecast and gt.backtest take tables"
        )
    try:
        array = np.asanyarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        array = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    return torch.from_numpy(np.require(array, requirements=["C", "W", "E"])).to(device)


def sparse_tensor(
    indices: Tensor, values: Tensor, shape: Sequence[int], *, check: bool = True
) -> Tensor:
    """A COO tensor. Torch 2.11 and 2.12 warn that its checks are off, whatever they are told."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
        return torch.sparse_coo_tensor(indices, values, tuple(shape), check_invariants=check)


def refuse_cells(bad: Tensor, values: Tensor, problem: str, first_row: int | None = 0) -> None:
    """Raise for the first true cell of `bad` [series, time]. `problem` has a {} for its value."""
    if bad.device.type != "meta" and bad.any():
        row, step = divmod(int(bad.flatten().byte().argmax()), bad.shape[1])
        series = None if first_row is None else first_row + row
        raise cell_error(problem, values[row, step], series, step)


def cell_error(problem: str, value: Tensor, series: int | None, step: int) -> CellError:
    return CellError(problem.replace("{}", f"{value.item():.15g}"), series, step)


def faults(y: Tensor, support: Support, dtype: torch.dtype) -> list[tuple[Tensor, str]]:
    """Each way in which values can be bad: where they are, and the message for it."""
    if support == "binary":
        return [((y != 0) & (y != 1) & ~y.isnan(), "the value {} is neither 0 nor 1")]
    infinite = y.isinf(), "the value {} is infinite; mark a missing value as NaN or leave it empty"
    if support != "count":
        limit = min(MAX_MAGNITUDE, torch.finfo(dtype).max)
        found = [infinite, (y.abs() > limit, f"the value {{}} is past the limit of {limit:g}")]
        return found if support == "real" else [*found, (y < 0, "the value {} is negative")]
    return [
        infinite,
        (y < 0, "the count {} is negative"),
        (y.frac() > 0, "the count {} is not a whole number"),
        (y >= largest_exact_count(dtype), f"the count {{}} is too large to be exact in {dtype}"),
    ]


def _are_counts(y: Tensor, dtype: torch.dtype) -> bool:
    """Whether `faults` would find none. This makes fewer passes over y."""
    nearest = y.clamp(0, largest_exact_count(dtype) - 1).floor_()
    return y.is_meta or bool(nearest.sub_(y).abs_().nansum() == 0)


def series_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"y must have the shape [series, time] or [time], with at least one value, "
            f"not {list(shape)}"
        )
    return (shape[0] if len(shape) == 2 else 1), shape[-1]


def as_series(y: Any, support: Support, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[series, time] float64, with NaN for missing. A 1-D `y` is one series."""
    values = as_tensor("y", y, device)
    values = values.reshape(series_shape(values.shape))
    # Chunks of a sixteenth of the usual size stay in the cache, and need no fresh memory.
    for rows in row_chunks(len(values), 16 * values.shape[1], values.device):
        if support == "count" and _are_counts(values[rows], dtype):
            continue
        for bad, problem in faults(values[rows], support, dtype):
            refuse_cells(bad, values[rows], problem, rows.start)
    return values


def nearest_observed(is_observed: Tensor) -> Tensor:
    """[2, time]: the nearest observed step on each side; at either end, on the other side."""
    (observed,) = is_observed.nonzero(as_tuple=True)
    steps = torch.arange(len(is_observed), device=observed.device)
    before = torch.searchsorted(observed, steps, right=True) - 1
    after = torch.searchsorted(observed, steps)
    return observed[torch.stack([before, after]).clamp(0, len(observed) - 1)]


def interpolated(y: Tensor) -> Tensor:
    """[series, time], with a line across each gap, and the nearest value beyond either end."""
    time, last = torch.arange(y.shape[1], device=y.device), y.shape[1] - 1
    before = time.where(~y.isnan(), 0).cummax(1).values
    after = time.where(~y.isnan(), last).flip(1).cummin(1).values.flip(1)
    start, end = y.gather(1, before), y.gather(1, after)
    along = (time - before).double() / (after - before).clamp(min=1)
    return start.where(~start.isnan(), end).lerp(end.where(~end.isnan(), start), along)
