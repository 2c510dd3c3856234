"""A cell's position as one number, in row-major order."""

from collections.abc import Sequence

import torch
from torch import Tensor


def flat_positions(indices: Sequence[Tensor] | Tensor, shape: Sequence[int]) -> Tensor:
    positions = indices[0]
    for index, size in zip(indices[1:], shape[1:], strict=True):
        positions = positions * size + index
    return positions


def coordinates(positions: Tensor, shape: Sequence[int]) -> list[Tensor]:
    found = []
    for size in shape[:0:-1]:
        rest = positions // size
        found.append(positions - rest * size)
        positions = rest
    return [positions, *found[::-1]] if shape else []


def find(positions: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each position is among some sorted ones, and where it is if so."""
    if not len(among):
        return torch.zeros_like(positions, dtype=torch.bool), torch.zeros_like(positions)
    index = torch.searchsorted(among, positions).clamp_(max=len(among) - 1)
    return among[index] == positions, index


def is_marked(positions: Tensor, mask: Tensor) -> Tensor:
    """mask: over the last modes, and the same for every index of the others."""
    return mask.flatten()[positions % mask.numel()]
