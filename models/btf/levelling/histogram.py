"""The distinct values of each series."""

import math

import torch
from torch import Tensor

from gputensor.kernels.random.tallies.definition import add_up


def compact(values: Tensor, kept: Tensor) -> Tensor:
    """The kept values of each row, ascending, with infinity after them."""
    return values.where(kept, math.inf).sort(1).values[:, : int(kept.sum(1).max())].contiguous()


def distinct(values: Tensor) -> Tensor:
    """Each row's different finite values, ascending, with infinity after them."""
    ordered = values.nan_to_num(math.inf, math.inf).sort(1).values
    is_new = ordered > torch.nn.functional.pad(ordered, (1, 0), value=-math.inf)[:, :-1]
    return compact(ordered, is_new & ordered.isfinite())


def histogram(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct values, padded with 0; their frequencies; and each step's place among them."""
    values = distinct(y)
    places = torch.searchsorted(values, y.nan_to_num(0.0).contiguous())
    return values.nan_to_num(posinf=0.0), add_up(places, ~y.isnan(), values.shape[1]), places


def quantiles(y: Tensor, count: int) -> Tensor:
    """[series, count]: the values at the levels 1/(count + 1), 2/(count + 1), …"""
    ranks = torch.arange(1, count + 1, device=y.device) * (~y.isnan()).sum(1, keepdim=True)
    return y.sort(1).values.gather(1, ranks // (count + 1))
