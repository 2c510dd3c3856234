"""Running totals, which are forecast through their increments."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.process_group import ProcessGroup

# So many rises in a row would not come by chance.
_RISES = 8
# The falls, which are corrections, for each rise: of a series alone, and among other totals.
_FALLS_ALONE, _FALLS_AMONG_TOTALS = 0.05, 0.25


def last_counts(y: Tensor) -> tuple[Tensor, Tensor]:
    """At each step, the last count so far and the steps since it. Before the first it is NaN."""
    steps = torch.arange(y.shape[1], device=y.device)
    last = (steps * ~y.isnan()).cummax(1).values
    return y.gather(1, last), steps - last


def _changes(y: Tensor) -> Tensor:
    """[series, 3]: the rises, the falls, and whether the falls are small beside the rises."""
    changes = last_counts(y)[0].diff().nan_to_num()
    small = -changes.clamp(max=0).sum(1) <= 0.2 * changes.clamp(min=0).sum(1)
    return torch.stack([(changes > 0).sum(1), (changes < 0).sum(1), small], 1)


def find_totals(y: Tensor, processes: ProcessGroup) -> Tensor:
    """[series]: whether each is a running total. Among totals, one that seldom moves is too."""
    chunks = row_chunks(len(y), y.shape[1], y.device)
    rises, falls, small = torch.cat([_changes(y[rows]) for rows in chunks]).T
    clear = (rises >= _RISES) & (falls <= _FALLS_ALONE * rises) & (small > 0)
    totals, moving = processes.total(torch.stack([clear.sum(), (rises + falls >= _RISES).sum()]))
    among_totals = (totals >= 3) & (totals >= 0.8 * moving)
    return clear | (among_totals & (falls <= _FALLS_AMONG_TOTALS * rises))


def increments(y: Tensor, totals: Tensor) -> Tensor:
    """y, with each total as its increments. A correction or one over a gap is missing."""
    changes = y - pad(y, (1, 0), value=torch.nan)[:, :-1]
    return changes.masked_fill(changes < 0, torch.nan).where(totals[:, None], y)
