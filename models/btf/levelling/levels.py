"""Turn counts into levels. A level runs from one threshold to the next, so any count has one."""

import math

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import CellError, InputError
from gputensor.models.btf.levelling.histogram import distinct, quantiles
from gputensor.models.btf.settings import LEVEL_LIMIT, Settings, pretraining_steps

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
    cuts = quantiles(y, most - 1).maximum(
        torch.nn.functional.pad(values, (0, 1), value=math.inf)[:, 1:2]
    )
    few = count_levels(nearest)[:, None] <= most
    return distinct(torch.cat([nearest.where(few, math.inf), cuts.where(~few, math.inf)], 1))
