"""Choose observed cells: to hide, in the pattern of the real gaps, or as a sample."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.tensors.positions import coordinates, flat_positions
from gputensor.models.tensors.readers import CountTensor

MOST_HELD_OUT = 2**18
_FEWEST_SLICES = 20
# Slices are few, and a handful can decide the error, so by default each is held out once.
_CELL_SHARE, _SLICE_FOLDS = 0.1, 5


def gap_modes(gaps: Tensor, shape: tuple[int, ...]) -> list[int]:
    """The modes along which most gaps are whole: [2] if a station's days are missing as a whole."""
    where, whole = coordinates(gaps, shape), list[int]()

    def share_in_whole_slices(mode: int) -> float:
        others = [other for other in range(len(shape)) if other not in (*whole, mode)]
        sizes = [shape[other] for other in others]
        slices = math.prod(sizes)
        size = math.prod(shape) // slices
        if shape[mode] == 1 or slices < _FEWEST_SLICES or size > min(len(gaps), MOST_HELD_OUT):
            return 0.0
        keys = flat_positions([where[other] for other in others], sizes)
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
    """About `count` distinct numbers below `size`, in random order."""
    if 4 * count > size:
        return draws.uniform(like.new_empty(1, size), rng)[0].argsort()[:count]
    some = (draws.uniform(like.new_empty(1, count), rng) * size).long().clamp(max=size - 1).unique()
    return some[_some_of(len(some), len(some), like, rng)]


def _random_slices(data: CountTensor, cells: float, whole: list[int], rng: Rng) -> Tensor:
    """[slice, cell of it]: the positions of about so many cells, sliced along the modes `whole`."""
    shape, device = data.shape, data.options.device
    others = [mode for mode in range(len(shape)) if mode not in whole]
    outer, inner = ([shape[mode] for mode in modes] for modes in (others, whole))
    count = max(round(cells / math.prod(inner)), 1)
    chosen = _some_of(count, math.prod(outer), torch.empty(0, device=device).double(), rng)
    within = torch.arange(math.prod(inner), device=device)
    where = dict(zip(others, coordinates(chosen[:, None], outer), strict=True))
    where |= zip(whole, coordinates(within, inner), strict=True)
    return flat_positions([where[mode] for mode in range(len(shape))], shape)


def _observed(data: CountTensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    positions = positions.flatten().sort().values
    values = data.at(positions)
    return positions[~values.isnan()], values[~values.isnan()]


def observed_sample(data: CountTensor, cells: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """The sorted positions and the counts of the observed ones among about so many random cells."""
    return _observed(data, _random_slices(data, cells, [], rng))


class Fold(NamedTuple):
    positions: Tensor
    values: Tensor
    rest: CountTensor  # the data with those cells missing
    free_modes: list[int]  # if the cells come as slices, the modes that tell one from another


def hold_out(data: CountTensor, share: float | None, rng: Rng) -> list[Fold]:
    """Disjoint folds, each with this share of the cells. One that leaves no count is left out."""
    whole = gap_modes(data.gaps, data.shape)
    share = share or (1 / _SLICE_FOLDS if whole else _CELL_SHARE)
    count = min(_SLICE_FOLDS, int(1 / share)) if whole else 1
    slices = _random_slices(data, count * min(share * data.totals.cells, MOST_HELD_OUT), whole, rng)
    free = [mode for mode in range(len(data.shape)) if whole and mode not in whole]
    parts = (_observed(data, part) for part in slices.tensor_split(count))
    folds = (Fold(positions, values, data.hiding(positions), free) for positions, values in parts)
    return [fold for fold in folds if len(fold.positions) and fold.rest.totals.total > 0]
