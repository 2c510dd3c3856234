"""Choose observed cells: to hide, in the pattern of the real gaps, or as a sample."""

import math

import torch
from torch import Tensor

from gputensor.kernels import draws
from gputensor.kernels.rng import Rng
from gputensor.models.tensors.places import coordinates, flat_places
from gputensor.models.tensors.reading import CountTensor

MOST_HELD_OUT = 2**18
_FEWEST_SLICES = 20


def gap_modes(gaps: Tensor, shape: tuple[int, ...]) -> list[int]:
    """The modes along which most gaps are whole: [2] if a station's days are missing as a whole."""
    where, whole = coordinates(gaps, shape), list[int]()

    def share_in_whole_slices(mode: int) -> float:
        others = [other for other in range(len(shape)) if other not in (*whole, mode)]
        slices = math.prod(shape[other] for other in others)
        size = math.prod(shape) // slices
        if shape[mode] == 1 or slices < _FEWEST_SLICES or size > min(len(gaps), MOST_HELD_OUT):
            return 0.0
        keys = flat_places([where[other] for other in others], [shape[other] for other in others])
        counts = keys.unique(return_counts=True)[1]
        # Nine tenths, so that a partial cycle or a stray reading does not hide the pattern.
        return float(counts[counts >= 0.9 * size].sum()) / len(gaps)

    while rest := [mode for mode in range(len(shape)) if mode not in whole]:
        share, mode = max((share_in_whole_slices(mode), mode) for mode in rest)
        if share < 0.5:
            break
        whole.append(mode)
    return whole


def _some_of(count: int, size: int, like: Tensor, rng: Rng) -> Tensor:
    """About `count` distinct numbers below `size`, sorted."""
    if 4 * count > size:
        return draws.uniform(like.new_empty(1, size), rng)[0].argsort()[:count].sort().values
    return (draws.uniform(like.new_empty(1, count), rng) * size).long().clamp(max=size - 1).unique()


def observed_sample(
    data: CountTensor, cells: float, whole: list[int], rng: Rng
) -> tuple[Tensor, Tensor]:
    """The sorted places and the counts of the observed ones among about so many random cells.

    whole: the modes along which they come as whole slices.
    """
    shape, device = data.shape, data.options.device
    others = [mode for mode in range(len(shape)) if mode not in whole]
    outer, inner = ([shape[mode] for mode in modes] for modes in (others, whole))
    count = max(round(cells / math.prod(inner)), 1)
    chosen = _some_of(count, math.prod(outer), torch.empty(0, device=device).double(), rng)
    within = torch.arange(math.prod(inner), device=device)
    where = dict(zip(others, coordinates(chosen[:, None], outer), strict=True))
    where |= zip(whole, coordinates(within, inner), strict=True)
    places = flat_places([where[mode] for mode in range(len(shape))], shape).flatten().sort().values
    values = data.at(places)
    return places[~values.isnan()], values[~values.isnan()]


def hold_out(data: CountTensor, share: float, rng: Rng) -> tuple[Tensor, Tensor]:
    """About this share of the observed cells, up to MOST_HELD_OUT."""
    cells = min(share * data.totals.cells, MOST_HELD_OUT)
    return observed_sample(data, cells, gap_modes(data.gaps, data.shape), rng)
