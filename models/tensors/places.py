"""A cell's place as one number, in row-major order."""

from collections.abc import Sequence

import torch
from torch import Tensor


def flat_places(indices: Sequence[Tensor] | Tensor, shape: Sequence[int]) -> Tensor:
    places = indices[0]
    for index, size in zip(indices[1:], shape[1:], strict=True):
        places = places * size + index
    return places


def coordinates(places: Tensor, shape: Sequence[int]) -> list[Tensor]:
    found = []
    for size in shape[:0:-1]:
        rest = places // size
        found.append(places - rest * size)
        places = rest
    return [places, *found[::-1]] if shape else []


def find(places: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each place is among some sorted ones, and where it is if so."""
    if not len(among):
        return torch.zeros_like(places, dtype=torch.bool), torch.zeros_like(places)
    index = torch.searchsorted(among, places).clamp_(max=len(among) - 1)
    return among[index] == places, index


def is_marked(places: Tensor, mask: Tensor) -> Tensor:
    """mask: over the last modes, and the same for every index of the others."""
    return mask.flatten()[places % mask.numel()]
