"""Move the levels' thresholds to where the counts are seen to matter.

If a rule's threshold lies inside a level, other lags stand in for it, and look certain.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.btf.rows.definition import Rows
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.btf.levelling.histogram import compact

# A cut counts if so many partitions end with it.
_LEAST_VOTES = 2
# A cut has at least this share and number of the counts on each side. One that sets a few rows
# apart would be chosen for the outliers among them.
_LEAST_SHARE, _LEAST_COUNTS = 0.03, 15


def well_inside(thresholds: Tensor, y: Tensor) -> Tensor:
    ordered, counts = y.nan_to_num(math.inf).sort(1).values, (~y.isnan()).sum(1, keepdim=True)
    below = torch.searchsorted(ordered, thresholds)
    least = (_LEAST_SHARE * counts).clamp(min=_LEAST_COUNTS)
    return compact(thresholds, below.minimum(counts - below) >= least)


def votes_for_cuts(rows: Rows, members: Tensor) -> Tensor:
    """[series, threshold]: how many partitions [chain, series, predictor, level] cut there."""
    level = torch.arange(1, members.shape[3], device=members.device)
    cuts = (members.diff() != 0) & (level < rows.level_counts[rows.sources][..., None])
    return add_up(
        rows.sources.flatten().expand(len(level), -1),
        cuts.sum(0).flatten(0, 1).T,
        len(rows.sources),
    ).T


def snapped(coarse: Tensor, fine: Tensor, votes: Tensor) -> Tensor:
    """Each coarse threshold gives way to the best of the fine ones that are nearest to it.

    All are [series, threshold], ascending, with infinity after each series' own.
    """
    ranks = torch.searchsorted(fine, coarse).masked_fill(coarse.isinf(), 4 * fine.shape[1])
    place = torch.arange(fine.shape[1], device=fine.device)
    nearest = (place[:, None] - ranks[:, None]).abs().argmin(2)
    own = nearest[:, None] == torch.arange(coarse.shape[1], device=fine.device)[:, None]
    most, best = (votes[:, None] * own).max(2)
    return fine.gather(1, best).where((most >= _LEAST_VOTES) & coarse.isfinite(), coarse)
