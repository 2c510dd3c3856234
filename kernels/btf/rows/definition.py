"""The regression that lag selection and the main sampler of a BTF share, and its size step."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import log_evidence
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.kernels.runtime.backend import Array

# A Metropolis step moves at most this far along the grid of sizes.
SIZE_JUMP = 4


class Rows(NamedTuple):
    """A row is a step of a target series. A predictor is a lag of a source series."""

    levels: Array  # d: [series, time], uint8
    level_counts: Array  # c: [series]
    sources: Array  # [series, predictor]
    lags: Array  # j: [predictor]
    row_counts: Array  # [series]
    times: Array  # [series, row], int32; padded with steps that have all their lags
    outcomes: Array  # [series, row], int32: the position of the row's count in `values`
    values: Array  # [series, distinct value]


class RatePrior(NamedTuple):
    """See count_family. The size is uniform over its grid."""

    shape: Array  # [series]
    rate: Array
    sizes: Array  # [series, grid point]
    log_bases: Array  # likewise: the sum of `log_base` over the rows


def series_index(rows: Rows) -> Tensor:
    return torch.arange(len(rows.levels), device=rows.levels.device)


def row_values(rows: Rows) -> Tensor:
    """[series, row]"""
    return rows.values.gather(1, rows.outcomes.long())


def is_row(rows: Rows) -> Tensor:
    """[series, row]: false for the padding."""
    return torch.arange(rows.times.shape[1], device=rows.times.device) < rows.row_counts[:, None]


def predictor_levels(rows: Rows, predictors: Tensor) -> Tensor:
    """predictors: [..., series]. Returns their levels, [..., series, row]."""
    sources = rows.sources[series_index(rows), predictors]
    return rows.levels[sources[..., None], rows.times - rows.lags[predictors][..., None]].long()


def tally_cells(rows: Rows, cells: Tensor, core: int) -> tuple[Tensor, Tensor]:
    """The number of rows in each cell, and the sum of their counts: [chain, series, cell]."""
    counted = is_row(rows)
    return add_up(cells, counted, core), add_up(cells, counted * row_values(rows), core)


def size_at(prior: RatePrior, index: Tensor) -> Tensor:
    """index: [chain, series]. Returns [chain, series, 1]."""
    return prior.sizes.T.gather(0, index)[..., None]


def total_evidence(counts: Tensor, totals: Tensor, prior: RatePrior, index: Tensor) -> Tensor:
    """[chain, series]: the log likelihood of groups of rows, each with a rate of its own."""
    shape, rate, size = prior.shape[:, None], prior.rate[:, None], size_at(prior, index)
    log_bases = prior.log_bases.T.gather(0, index)
    return log_evidence(counts, totals, shape, rate, size).sum(-1) + log_bases


def sample_size(
    counts: Tensor, totals: Tensor, prior: RatePrior, index: Tensor, rng: Rng
) -> Tensor:
    """A Metropolis step for the size, with the groups' rates integrated out."""
    proposal = index + draws.index_below(torch.full_like(index, 2 * SIZE_JUMP + 1), rng) - SIZE_JUMP
    proposal = proposal.where((proposal >= 0) & (proposal < prior.sizes.shape[1]), index)
    new, old = (total_evidence(counts, totals, prior, one) for one in (proposal, index))
    return proposal.where(draws.uniform(new, rng).log() <= new - old, index)
