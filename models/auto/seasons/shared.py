"""The seasons of the whole panel and of each group, on which a series then loads."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.smoothing import high_passed, local_mean
from gputensor.kernels.auto.cycle.turns import Turns, spikes
from gputensor.kernels.auto.scale import TINY, derivative, weighted_mean
from gputensor.kernels.random.tallies import repeatable


def group_sums(values: Tensor, memberships: Tensor, groups: int) -> Tensor:
    """[2, group, time], to be added over chunks. memberships: [series, level] of groups."""
    seen = (~values.isnan()).double()
    usual = weighted_mean(values.nan_to_num(), seen)
    both = torch.stack([(values - usual).nan_to_num(), derivative(usual) * seen])
    sums = values.new_zeros(2, groups, values.shape[1])
    for members in memberships.T:
        repeatable.index_add_(sums, 1, members, both)
    return sums


def _learn(index: Tensor, seen: Tensor, turns: Turns) -> Tensor:
    cycle, steps = turns.cycle, index.shape[1]
    residuals = index - local_mean(index, seen, cycle.span, sloped=True)
    sums = turns.sums(torch.stack([residuals * seen, seen]))
    effects = index.new_zeros(len(index), steps + cycle.phases)
    for band, means, weights in turns.bands(sums):
        if cycle.spiky:
            sizes = residuals.abs().masked_fill(seen == 0, torch.nan).nanquantile(0.5, 1, True)
            means = spikes(means, weights, 1.5 * sizes.nan_to_num())
        said, found = (high_passed(one, seen, band.span) for one in (means[:, :steps], residuals))
        share = weighted_mean(said * found, seen) / (weighted_mean(said.square(), seen) + TINY)
        judged = (seen * (weights[:, :steps] > TINY)).sum(1, keepdim=True)
        # About the standard error of a share that comes by chance, with each pair counted twice.
        chance = (2 / (judged + 1)).sqrt()
        share = share.clamp(0, 1)
        means = means * (share - chance * (1 - share)).clamp(min=0)
        effects, residuals = effects + means, residuals - means[:, :steps]
    return effects


def shared_cycles(sums: Tensor, every: Sequence[Turns]) -> dict[str, Tensor]:
    """By cycle, [group, time and phase] relative changes. sums: those of `group_sums`.

    Group 0 is the whole panel, and each other is its difference from that.
    """
    index, seen = sums[0] / (sums[1] + 1e-9), (sums[1] > 0).double()
    index = torch.cat([index[:1], index[1:] - index[:1]])
    found = {}
    for turns in every:
        found[turns.cycle.name] = _learn(index, seen, turns)
        index = index - found[turns.cycle.name][:, : index.shape[1]]
    return found
