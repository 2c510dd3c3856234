"""Paths from the laws, and a law from paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.knots import LEVELS, count_at, tidied
from gputensor.kernels.auto.paths.definition import Shared, auto_paths
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.scale import compress
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.laws.law import KnotLaws, without_zeros

# The law of a running total is that of so many paths.
TOTAL_SAMPLES = 4000


class Prediction(NamedTuple):
    """Of some series. A running total's laws are those of its increments."""

    laws: KnotLaws  # [series, lead]
    response: Response  # [series]
    loadings: Tensor  # [level, series, lead]


def draw_counts(prediction: Prediction, shocks: Tensor, groups: Tensor, rng: Rng) -> Tensor:
    """[series, lead, sample]. shocks: [group, lead, sample]. groups: [series, level]."""
    laws, shared = prediction.laws, Shared(shocks, groups, prediction.loadings)
    in_spell = laws.zero.any(1)
    paths = auto_paths(prediction.response, shared, laws.knots, ~in_spell, rng)
    (rows,) = in_spell.nonzero(as_tuple=True)
    paths[rows] = count_at(laws.knots[rows], without_zeros(paths[rows], laws.zero[rows, :, None]))
    return paths


def law_of_samples(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The knots of the positive ones of whole numbers [..., sample], and the chance of zero."""
    # One more sample of 1 gives every law a positive part.
    ordered = torch.cat([samples, torch.ones_like(samples[..., :1])], -1).sort(-1).values
    zeros, count = (ordered == 0).sum(-1, keepdim=True, dtype=ordered.dtype), ordered.shape[-1]
    ranks = zeros + constant(LEVELS, ordered) * (count - zeros)
    values = ordered.gather(-1, ranks.long())
    first, last = (torch.searchsorted(ordered, values, right=side) for side in (False, True))
    # Equal samples are spread over the values that round to them.
    spread = values - 0.5 + (ranks - first) / (last - first)
    return tidied(compress(spread)), zeros[..., 0] / count
