"""Turn counts into levels. A level runs from one threshold to the next, so any count has one."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.tallies.definition import add_up
from gputensor.kernels.runtime.errors import CellError, InputError
from gputensor.models.btf.settings import LEVEL_LIMIT, Settings, pretraining_steps


def compact(values: Tensor, kept: Tensor) -> Tensor:
    """The kept values of each row, ascending, with infinity after them."""
    return values.where(kept, math.inf).sort(1).values[:, : int(kept.sum(1).max())].contiguous()


def distinct(values: Tensor) -> Tensor:
    """Each row's different finite values, ascending, with infinity after them."""
    ordered = values.nan_to_num(math.inf, math.inf).sort(1).values
    is_new = ordered > pad(ordered, (1, 0), value=-math.inf)[:, :-1]
    return compact(ordered, is_new & ordered.isfinite())


def histogram(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct values, padded with 0; their frequencies; and each step's index among them."""
    values = distinct(y)
    positions = torch.searchsorted(values, y.nan_to_num(0.0).contiguous())
    return values.nan_to_num(posinf=0.0), add_up(positions, ~y.isnan(), values.shape[1]), positions


def quantiles(y: Tensor, count: int) -> Tensor:
    """[series, count]: the values at the levels 1/(count + 1), 2/(count + 1), …"""
    ranks = torch.arange(1, count + 1, device=y.device) * (~y.isnan()).sum(1, keepdim=True)
    return y.sort(1).values.gather(1, ranks // (count + 1))


_MOST_QUANTILES = 32


def level_of(y: Tensor, thresholds: Tensor) -> Tensor:
    """y: [series, ...]. A missing count gets the level after every other."""
    levels = torch.searchsorted(thresholds, y.reshape(len(y), -1).contiguous(), right=True)
    return levels.view(y.shape).masked_fill(y.isnan(), thresholds.shape[1] + 1).to(torch.uint8)


def count_levels(thresholds: Tensor) -> Tensor:
    return thresholds.isfinite().sum(1) + 1


def pretraining_stretch(settings: Settings, y: Tensor) -> Tensor:
    stretch = y[:, : pretraining_steps(settings, y.shape[1]) or None]
    for (series,) in stretch.isnan().all(1).nonzero()[:1].tolist():
        problem = "pre-training ends here, and has no observed count; lengthen it"
        raise CellError(problem, series, stretch.shape[1] - 1)
    return stretch


def between_rates(rates: Tensor) -> Tensor:
    """Thresholds at which the next rate gives a count the larger Poisson probability."""
    return distinct((rates.diff() / rates.log().diff()).ceil())


def crossed_by(y: Tensor, thresholds: Tensor) -> Tensor:
    """Those with a count on each side. A level with none would be forecast by the prior alone."""
    least, most = y.nan_to_num(math.inf).amin(1, True), y.nan_to_num(0).amax(1, True)
    return distinct(thresholds.where((least < thresholds) & (thresholds <= most), math.inf))


def thresholds_without_mixture(settings: Settings, y: Tensor) -> Tensor:
    """[series, threshold], ascending, with infinity after each series' own."""
    if not isinstance(settings.levels, str):
        return y.new_tensor(settings.levels).repeat(len(y), 1)
    values = distinct(y)
    nearest = (values[:, 1:] + values[:, :-1]).div(2).ceil()
    if settings.levels == "raw":
        most = settings.max_levels or LEVEL_LIMIT
        if values.shape[1] > most:
            raise InputError(
                f"series {int(values.isfinite().sum(1).argmax())} has {values.shape[1]:,} "
                f"different counts, but levels='raw' takes {most}; use 'quantile' or 'mixture'"
            )
        return nearest
    # Half the root leaves each level enough rows for its own class probabilities.
    most = settings.max_levels or min(max(round(math.sqrt(y.shape[1]) / 2), 2), _MOST_QUANTILES)
    # A cut on either side of a quantile would do, but for the least value, which may be most of y.
    cuts = quantiles(y, most - 1).maximum(pad(values, (0, 1), value=math.inf)[:, 1:2])
    few = count_levels(nearest)[:, None] <= most
    return distinct(torch.cat([nearest.where(few, math.inf), cuts.where(~few, math.inf)], 1))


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
    distinct, positions = pad(kinds.flatten(), (0, 1)).unique(return_inverse=True)

    usual = add_up(fitted * (fitted < count), fitted < count, count).double()
    tallies = (usual / usual.sum(1, keepdim=True))[:, None].repeat(1, len(distinct), 1)
    for gap in (distinct[1:] // count).unique().tolist():
        own = distinct // count == gap
        tallies[:, own] += _followers(fitted, count, gap)[:, distinct[own] % count]
    named = levels + positions[:-1].view_as(levels) * missing
    return named, tallies / tallies.sum(2, keepdim=True)
