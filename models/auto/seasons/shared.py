"""The seasons of the whole panel and of each group, on which a series then loads."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.profiles import own_factors
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.auto.scale import SHIFT, TINY, weighted_mean
from gputensor.kernels.random.tallies import repeatable

# An index is taken for counts of this mean, whose Poisson noise is small.
_AS_COUNT = 1000.0


def group_sums(y: Tensor, memberships: Tensor, groups: int) -> Tensor:
    """[2, group, time], to be added over chunks. Their ratio is an index of each group's counts.

    Large series weigh alike in it, and small ones by their means. memberships: [series, level].
    """
    seen = (~y.isnan()).double()
    usual = weighted_mean(y.nan_to_num(), seen)
    both = torch.stack([y.nan_to_num().minimum(20 * (usual + 1)), usual * seen]) / (usual + SHIFT)
    sums = y.new_zeros(2, groups, y.shape[1])
    for members in memberships.T:
        repeatable.index_add_(sums, 1, members, both)
    return sums


def _own_cycles(index: Tensor, factors: Tensor, every: Sequence[Turns]) -> Iterator[Tensor]:
    counts = Counts.of(index)
    for turns in every:
        found = own_factors(counts, counts.residuals(factors, turns.cycle.span), turns, {}, None)
        factors = factors * found[:, : index.shape[1]]
        yield found


def shared_cycles(sums: Tensor, every: Sequence[Turns]) -> dict[str, Tensor]:
    """By cycle, [group, time and phase] relative changes. sums: those of `group_sums`.

    Group 0 is the whole panel, and each other has what it adds to that.
    """
    index = (_AS_COUNT * sums[0] / (sums[1] + TINY)).masked_fill(sums[1] == 0, torch.nan)
    found = list(_own_cycles(index[:1], torch.ones_like(index[:1]), every))
    if len(index) > 1:
        whole = torch.stack([one[:, : index.shape[1]] for one in found]).prod(0)
        of_groups = _own_cycles(index[1:], whole, every)
        found = [torch.cat(both) for both in zip(found, of_groups, strict=True)]
    return {turns.cycle.name: one - 1 for turns, one in zip(every, found, strict=True)}
