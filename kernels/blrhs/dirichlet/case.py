"""Entries on both sides of where the series start, and of the floor."""

import torch

from gputensor.kernels.blrhs.dirichlet.definition import Laws
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, Case, Source, zeros

_COLUMNS = 3


def geometric_means(source: Source) -> list[Case]:
    prior = source.between(1e-3, 1, CHAINS, ELEMENTS)
    entries = prior + source.between(1e-2, 900, CHAINS, ELEMENTS)
    column = torch.arange(ELEMENTS, device="cpu") % _COLUMNS
    by_column = source.between(8, 10, CHAINS, _COLUMNS), source.between(1, 3, _COLUMNS)
    laws = Laws(entries, prior, column, *by_column)
    return [(laws, -20.0, True, zeros(CHAINS, ELEMENTS), zeros(CHAINS, ELEMENTS))]
