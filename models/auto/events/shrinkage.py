"""Shrink the raw effects of events: toward those of like events, and those toward none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from gputensor.kernels.auto.scale import TINY
from gputensor.models.auto.events.keys import name_of, offset_of
from gputensor.models.auto.seasons.pooling import Pool

# An effect is normal with one of these deviations. Most are nil, and a few are very large.
_DEVIATIONS = (0, 0.02, 0.05, 0.12, 0.3, 0.7, 1.6, 4)
# Before any is seen, as if so many had had each deviation.
_SEEN_BEFORE = (1.6, 0.4, 0.4, 0.4, 0.3, 0.3, 0.15, 0.05)
_EM_STEPS, _ROUNDS = 25, 3


class Estimates(NamedTuple):
    """Each is [series, version, key]. The last version is made from all the steps."""

    means: Tensor
    variances: Tensor


def _shares(logs: Tensor, informed: Tensor) -> Tensor:
    """[deviation]: how common each is, by EM. logs: the likelihoods [..., deviation]."""
    likelihoods, before = logs[informed].softmax(-1), logs.new_tensor(_SEEN_BEFORE)
    shares = before / before.sum()
    for _ in range(_EM_STEPS):
        shares = shares * ((1 / (likelihoods @ shares)) @ likelihoods) + before
        shares = shares / shares.sum()
    return shares


def _shrunk(raw: Tensor, precisions: Tensor, kinds: Tensor, pool: Pool, key: object) -> Estimates:
    """kinds: [key] 0 or 1, each with a prior of its own."""
    deviations = raw.new_tensor(_DEVIATIONS)
    signal = precisions[..., None] * deviations.square()
    logs = -(signal.log1p() + (precisions * raw.square())[..., None] / (1 + signal)) / 2
    if key not in pool.priors:
        informed = precisions[:, -1] > 0
        shares = [_shares(logs[:, -1], informed & (kinds == kind)) for kind in (0, 1)]
        pool.priors[key] = (torch.stack(shares),)
    # The limit keeps subnormal numbers out, which are slow.
    logs = logs + pool.priors[key][0][kinds].log()
    chances = (logs - logs.amax(-1, keepdim=True)).clamp(min=-60).softmax(-1)
    each = raw[..., None] * signal / (1 + signal)
    means = (chances * each).sum(-1)
    # The deviations are averaged, as a slight chance of a vast effect would swamp the variance.
    spreads = (deviations.square() / (1 + signal) + (each - means[..., None]).square()).sqrt()
    return Estimates(means, (chances * spreads).sum(-1).square())


def _in_common(raw: Tensor, weights: Tensor, labels: Tensor, pool: Pool, key: object) -> Estimates:
    """Of each key, the shrunk mean of those with its label."""
    distinct, groups = labels.unique(return_inverse=True)
    members = one_hot(groups, len(distinct)).to(raw.dtype)
    precisions = weights @ members
    means = (weights * raw) @ members / (precisions + TINY)
    found = _shrunk(means, precisions, (distinct == 0).long(), pool, key)
    return Estimates(*(one[..., groups] for one in found))


def shrink(raw: Tensor, precisions: Tensor, keys: Tensor, pool: Pool, key: object) -> Estimates:
    """An effect is that of its offset, that of the days around its event, and its own."""
    offsets = offset_of(keys)
    around, on_the_day = name_of(keys) * (offsets != 0), (offsets == 0).long()
    by_name, weights = Estimates(torch.zeros_like(raw), torch.zeros_like(raw)), precisions
    for turn in range(_ROUNDS):
        by_offset = _in_common(raw - by_name.means, weights, offsets, pool, (key, turn, "offset"))
        left, named = raw - by_offset.means, around > 0
        by_name = _in_common(left, weights * named, around, pool, (key, turn, "name"))
        by_name = Estimates(*(one * named for one in by_name))
        own = _shrunk(left - by_name.means, precisions, on_the_day, pool, (key, turn))
        # An effect that stands apart says little of the others.
        weights = precisions / (1 + precisions * (own.means.square() + own.variances))
    common = by_offset.variances + by_name.variances
    variances = own.variances + common * (1 - precisions * own.variances).clamp(min=0).square()
    return Estimates(by_offset.means + by_name.means + own.means, variances)
