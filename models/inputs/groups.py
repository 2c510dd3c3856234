"""Which series belong together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.checks import as_array, number_labels
from gputensor.models.inputs.run_options import RunOptions


class Groups(NamedTuple):
    """A source is a combination of one group of each grouping. Its series see the same factors."""

    members: Tensor  # [source, grouping]: groups, numbered on through all groupings
    sources: Tensor  # [series]

    @property
    def total(self) -> int:
        return int(self.members.max()) + 1

    def saved(self) -> dict[str, Tensor]:
        return {"groups.members": self.members, "groups.sources": self.sources}


def _number(name: str, given: Any, series: int, processes: ProcessGroup) -> np.ndarray:
    """For all processes' series."""
    number_labels(name, given, series)
    labels = np.concatenate(processes.collect(as_array(given)))
    return number_labels(name, labels, len(labels))


def read_groups(groups: Mapping[str, Any], series: int, options: RunOptions) -> Groups:
    """groups: by grouping, a label for each series. With none, all series are one group."""
    columns = (groups or {"groups": np.zeros(series, int)}).items()
    numbers = np.stack([_number(*one, series, options.processes) for one in columns], 1)
    sizes = numbers.max(0) + 1
    members, sources = np.unique(numbers + sizes.cumsum() - sizes, axis=0, return_inverse=True)
    own = sources.ravel()[options.first_row : options.first_row + series]
    return Groups(*(torch.as_tensor(one, device=options.device) for one in (members, own)))


def saved_groups(tensors: Mapping[str, Tensor]) -> Groups:
    groups = Groups(tensors["groups.members"], tensors["groups.sources"])
    if groups.sources.min() < 0 or groups.sources.max() >= len(groups.members):
        raise InputError("a series has no group")
    return groups
