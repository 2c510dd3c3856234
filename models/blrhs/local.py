"""Correct a gap's mean by the residuals of the observed cells near it, along every mode.

A low rank leaves out what is local, such as one station's busy hour. How much each band of
distances tells is a regression on the held-out cells, so a mode without an order tells nothing.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.models.execution.chunks import row_chunks
from gputensor.models.tensors.positions import coordinates, find
from gputensor.models.tensors.readers import CountTensor

# The band of each distance, from 1 on.
_BANDS = (0, 1, 2, 2, 3, 3, 3, 3)
# A mean keeps at least this share.
_LEAST_KEPT = 0.2
_LEAST_CELLS_EACH, _RIDGE = 20, 1e-3

# The fitted means at some flat positions.
Means = Callable[[Tensor], Tensor]


def _residuals(data: CountTensor, means_at: Means, positions: Tensor) -> Tensor:
    """In units of the mean's root. Zero where a cell is not observed."""
    positions, inverse = positions.unique(return_inverse=True)
    means, values = means_at(positions).double(), data.at(positions)
    if data.hidden is not None:
        values = values.masked_fill(find(positions, data.hidden)[0], torch.nan)
    return ((values - means) / (means + 1).sqrt()).nan_to_num()[inverse]


def _features(data: CountTensor, means_at: Means, positions: Tensor) -> Tensor:
    """[cell, mode × band]: the sums of the neighbours' residuals."""
    distances = torch.arange(1, len(_BANDS) + 1, device=positions.device)
    steps, shape = torch.cat([distances, -distances]), data.shape
    bands = torch.nn.functional.one_hot(positions.new_tensor(2 * _BANDS)).double()
    columns = []
    for mode, index in enumerate(coordinates(positions, shape)):
        inside = (index[:, None] + steps >= 0) & (index[:, None] + steps < shape[mode])
        near = positions[:, None] + steps * inside * math.prod(shape[mode + 1 :])
        columns.append((_residuals(data, means_at, near) * inside) @ bands)
    return torch.cat(columns, 1)


def _all_features(data: CountTensor, means_at: Means, positions: Tensor) -> Tensor:
    chunks = row_chunks(len(positions), 8 * len(_BANDS), positions.device)
    return torch.cat([_features(data, means_at, positions[some]) for some in chunks])


def learn_weights(
    data: CountTensor, means_at: Means, positions: Tensor, values: Tensor
) -> Tensor | None:
    """From cells that are hidden in `data`. None unless the neighbours clearly tell something."""
    count = len(data.shape) * len(set(_BANDS))
    if len(positions) < _LEAST_CELLS_EACH * count:
        return None
    means = means_at(positions).double()
    # The errors count on a scale between that of the counts and that of their roots.
    scale = (means + 1) ** 0.25
    x, errors = _all_features(data, means_at, positions) * scale[:, None], (values - means) / scale

    def solved(matrix: Tensor, vector: Tensor) -> Tensor:
        ridge = _RIDGE * matrix.diagonal().mean() + 1e-300
        return torch.linalg.solve(matrix + ridge * torch.eye(count).to(matrix), vector)

    scores = x * errors[:, None]
    evidence = scores.sum(0) @ solved(scores.T @ scores, scores.sum(0))
    if not evidence > 2 * count:
        return None
    return solved(x.T @ x, scores.sum(0)) * (1 - 2 * count / evidence)


def corrected_means(
    data: CountTensor, means_at: Means, positions: Tensor, weights: Tensor | None
) -> Tensor:
    means = means_at(positions)
    if weights is None or not len(positions):
        return means
    change = _all_features(data, means_at, positions) @ weights * (means + 1).sqrt()
    return (means + change.to(means.dtype)).maximum(_LEAST_KEPT * means)
