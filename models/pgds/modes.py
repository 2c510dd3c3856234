"""A tensor as a matrix whose series are the combinations of its modes, in row-major order.

The loadings of all modes are stacked along one axis, and those of a series are their product. Only
series with listed cells are ever formed, so the work follows the cells and not the tensor's size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.models.tensors.positions import coordinates


class Listed(NamedTuple):
    """Some cells, ready for the kernels."""

    cells: Cells  # whose features number the distinct series of the list
    positions: list[Tensor]  # for each mode, those series' positions in the stacked loadings
    owners: Cells  # whose features are indices of the first mode


class Modes:
    """A matrix has one mode, whose loadings are those of its series."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes, self.inner = sizes, math.prod(sizes[1:])

    def positions(self, series: Tensor) -> list[Tensor]:
        indices = enumerate(coordinates(series, self.sizes))
        return [index + sum(self.sizes[:mode]) for mode, index in indices]

    def listed(self, cells: Cells) -> Listed:
        if len(self.sizes) == 1:
            return Listed(cells, [], cells)
        series, rows = cells.feature.unique_consecutive(return_inverse=True)
        owners = Cells(cells.feature // self.inner, cells.step)
        return Listed(Cells(rows, cells.step), self.positions(series), owners)

    def split(self, stacked: Tensor) -> tuple[Tensor, ...]:
        """[..., index, component] for each mode."""
        return stacked.split(list(self.sizes), -2)

    def of_series(self, loadings: Tensor, series: slice) -> Tensor:
        """[chain, series, component]"""
        if len(self.sizes) == 1:
            return loadings[:, series]
        numbers = torch.arange(series.start, series.stop, device=loadings.device)
        return products(loadings, self.positions(numbers))


def products(loadings: Tensor, positions: list[Tensor]) -> Tensor:
    """The loadings of a list's series."""
    if not positions:
        return loadings
    product = loadings.index_select(1, positions[0])
    for position in positions[1:]:
        product *= loadings.index_select(1, position)
    return product
