"""Read the series, and find the stretch of each that is modelled."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.inar.gibbs.definition import Steps
from gputensor.kernels.runtime.errors import CellError, InputError, logger
from gputensor.models.inputs.lagged import ends_run, read_counts
from gputensor.models.inputs.observations import as_tensor
from gputensor.models.inputs.run_options import RunOptions

# The ridge move costs a few Gibbs sweeps, whose mixing slows as the counts grow. So it is tried in
# every sweep from this mean count on, and below it in proportion.
_RIDGE_ALWAYS_FROM = 100


def read_series(y: Any, options: RunOptions, continued: int | None = None) -> Tensor:
    """A list may hold series of unequal length. They end together; or if they continue so many
    others, they start together.
    """
    if isinstance(y, list | tuple) and y and all(_is_series(one) for one in y):
        rows = [as_tensor("y", one, options.device) for one in y]
        if all(row.ndim == 1 for row in rows):
            steps = max(map(len, rows))
            for index, row in enumerate(rows):
                gap = steps - len(row)
                rows[index] = pad(row, (0, gap) if continued else (gap, 0), value=math.nan)
            y = torch.stack(rows)
    return read_counts(y, options, continued)


def _is_series(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def find_steps(y: Tensor, order: int) -> Steps:
    """A series starts after its first `order` observations in a row, and stops after its last."""
    if y.shape[1] <= order:
        raise InputError(
            f"order={order} needs more than {order} steps, but y has {y.shape[1]}; "
            "lower it, or give a longer series"
        )
    observed, after = ~y.isnan(), torch.arange(1, y.shape[1] + 1, device=y.device)
    first = after.where(ends_run(observed, order), y.shape[1]).amin(1)
    stop = (after * observed).amax(1)
    for (series,) in (first >= stop).nonzero()[:1].tolist():
        problem = (
            f"it ends here with {int(observed[series].sum())} count(s), but order={order} needs "
            f"{order} in a row and a later one; lower the order, or leave the series out"
        )
        raise CellError(problem, series, y.shape[1] - 1)
    missing = ~observed & (after > first[:, None]) & (after <= stop[:, None])
    ridge_chance = (y.nanmean(1) / _RIDGE_ALWAYS_FROM).clamp(0.1, 1)
    return Steps(first, stop, missing, ridge_chance, bool(missing.any()))


def note_gaps(y: Tensor, steps: Steps, order: int) -> None:
    time = torch.arange(y.shape[1], device=y.device)
    if steps.any_missing:
        logger.info("%s missing counts are sampled with the rest", f"{int(steps.missing.sum()):,}")
    if lost := int((~y.isnan() & (time < steps.first[:, None] - order)).sum()):
        message = "%s counts are left out: they come before a series' first %d in a row"
        logger.warning(message, f"{lost:,}", order)
