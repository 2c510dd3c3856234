"""The level of a missing count: those that came as long after the last known level before."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.tallies.definition import add_up

# After a longer gap, the last known level says nothing.
_LONGEST = 16


def _followers(fitted: Tensor, count: int, gap: int) -> Tensor:
    """[series, earlier level, level]: how often each came so many steps after each."""
    earlier, later = fitted[:, : max(fitted.shape[1] - gap, 0)], fitted[:, gap:]
    known = (earlier < count) & (later < count)
    return add_up((earlier * count + later) * known, known, count**2).unflatten(1, (count, count))


def with_gaps_named(fitted: Tensor, levels: Tensor, kept: int, count: int) -> tuple[Tensor, Tensor]:
    """The last levels, with `count` + i for gap kind i; and the chances [series, kind, level].

    fitted, levels: [series, time], of the fit's counts and of any; `count` where one is missing.
    """
    fitted, levels = fitted.long(), levels[:, -kept - _LONGEST :].long()
    time = torch.arange(levels.shape[1], device=levels.device)
    missing = levels == count
    last = (time * ~missing).cummax(1).values
    before, gaps = levels.gather(1, last), time - last
    kinds = (gaps * count + before) * (missing & (before < count) & (gaps <= _LONGEST))
    levels, missing, kinds = (one[:, -kept:] for one in (levels, missing, kinds))
    distinct, places = pad(kinds.flatten(), (0, 1)).unique(return_inverse=True)

    usual = add_up(fitted * (fitted < count), fitted < count, count).double()
    tallies = (usual / usual.sum(1, keepdim=True))[:, None].repeat(1, len(distinct), 1)
    for gap in (distinct[1:] // count).unique().tolist():
        own = distinct // count == gap
        tallies[:, own] += _followers(fitted, count, gap)[:, distinct[own] % count]
    named = levels + places[:-1].view_as(levels) * missing
    return named, tallies / tallies.sum(2, keepdim=True)
