"""Correct a gap's mean by the residuals of the observed cells near it, along every mode.

A low rank leaves out what is local, such as one station's busy hour. How much each band of
distances tells is a regression on the held-out cells, so a mode without an order tells nothing.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.models.running.chunks import row_chunks
from gputensor.models.tensors.places import coordinates, find
from gputensor.models.tensors.reading import CountTensor

# The band of each distance, from 1 on.
_BANDS = (0, 1, 2, 2, 3, 3, 3, 3)
# A mean keeps at least this share.
_LEAST_KEPT = 0.2
_LEAST_CELLS_EACH, _RIDGE = 20, 1e-3

# The fitted means at some flat places.
Means = Callable[[Tensor], Tensor]


def _residuals(data: CountTensor, means_at: Means, places: Tensor) -> Tensor:
    """In units of the mean's root. Zero where a cell is not observed."""
    places, inverse = places.unique(return_inverse=True)
    means, values = means_at(places).double(), data.at(places)
    if data.hidden is not None:
        values = values.masked_fill(find(places, data.hidden)[0], torch.nan)
    return ((values - means) / (means + 1).sqrt()).nan_to_num()[inverse]


def _features(data: CountTensor, means_at: Means, places: Tensor) -> Tensor:
    """[cell, mode × band]: the sums of the neighbours' residuals."""
    distances = torch.arange(1, len(_BANDS) + 1, device=places.device)
    steps, shape = torch.cat([distances, -distances]), data.shape
    bands = torch.nn.functional.one_hot(places.new_tensor(2 * _BANDS)).double()
    columns = []
    for mode, index in enumerate(coordinates(places, shape)):
        inside = (index[:, None] + steps >= 0) & (index[:, None] + steps < shape[mode])
        near = places[:, None] + steps * inside * math.prod(shape[mode + 1 :])
        columns.append((_residuals(data, means_at, near) * inside) @ bands)
    return torch.cat(columns, 1)


def _all_features(data: CountTensor, means_at: Means, places: Tensor) -> Tensor:
    chunks = row_chunks(len(places), 8 * len(_BANDS), places.device)
    return torch.cat([_features(data, means_at, places[some]) for some in chunks])


def learn_weights(
    data: CountTensor, means_at: Means, places: Tensor, values: Tensor
) -> Tensor | None:
    """From cells that are hidden in `data`. None unless the neighbours clearly tell something."""
    count = len(data.shape) * len(set(_BANDS))
    if len(places) < _LEAST_CELLS_EACH * count:
        return None
    means = means_at(places).double()
    # The errors count on a scale between that of the counts and that of their roots.
    scale = (means + 1) ** 0.25
    x, errors = _all_features(data, means_at, places) * scale[:, None], (values - means) / scale

    def solved(matrix: Tensor, vector: Tensor) -> Tensor:
        ridge = _RIDGE * matrix.diagonal().mean() + 1e-300
        return torch.linalg.solve(matrix + ridge * torch.eye(count).to(matrix), vector)

    scores = x * errors[:, None]
    evidence = scores.sum(0) @ solved(scores.T @ scores, scores.sum(0))
    if not evidence > 2 * count:
        return None
    return solved(x.T @ x, scores.sum(0)) * (1 - 2 * count / evidence)


def corrected_means(
    data: CountTensor, means_at: Means, places: Tensor, weights: Tensor | None
) -> Tensor:
    means = means_at(places)
    if weights is None or not len(places):
        return means
    change = _all_features(data, means_at, places) @ weights * (means + 1).sqrt()
    return (means + change.to(means.dtype)).maximum(_LEAST_KEPT * means)
