"""Which series belong together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.errors import InputError
from gputensor.models.checks import as_array
from gputensor.models.saving import unprefixed


class Groups(NamedTuple):
    """A source is a combination of one group of each grouping. Its series see the same factors."""

    members: Tensor  # [source, grouping]: groups, numbered on through all groupings
    sources: Tensor  # [series]

    @property
    def total(self) -> int:
        return int(self.members.max()) + 1


def _number(name: str, given: Any, series: int) -> np.ndarray:
    labels = as_array(given)
    if labels.shape != (series,):
        raise InputError(
            f"{name} must hold one label for each of the {series} series, "
            f"but has the shape {list(labels.shape)}"
        )
    try:
        if (labels != labels).any():
            raise TypeError
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError(f"{name} must be all text or all numbers, with none missing") from None


def read_groups(groups: Any, series: int, device: torch.device) -> Groups:
    """groups: None, a label for each series, or a mapping of several such groupings."""
    named = groups if isinstance(groups, Mapping) else {"groups": groups}
    given = {name: labels for name, labels in named.items() if labels is not None}
    numbers = np.stack(
        [_number(*one, series) for one in given.items()] or [np.zeros(series, int)], 1
    )
    sizes = numbers.max(0) + 1
    numbered = torch.as_tensor(numbers + sizes.cumsum() - sizes, device=device)
    return Groups(*numbered.unique(dim=0, return_inverse=True))


def saved_groups(tensors: Mapping[str, Tensor]) -> Groups:
    groups = Groups(**unprefixed("groups", tensors))
    if groups.sources.min() < 0 or groups.sources.max() >= len(groups.members):
        raise InputError("a series has no group")
    return groups
