"""Predictive distributions that are mixtures of Poisson or negative binomial ones."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import log_pmf, sample_counts
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.checks import number
from gputensor.models.predictions.conjugate import NegativeBinomial
from gputensor.models.predictions.marginals import Marginals, unchecked

# At this size a negative binomial cdf is the Poisson one, to rounding.
_POISSON_SIZE = 1e25
# Regions are sought on a grid with so many points to a Poisson standard deviation.
_POINTS_PER_DEVIATION = 8


def count_cdf(value: Tensor, log_means: Tensor, sizes: Tensor) -> Tensor:
    """sizes: infinite for a Poisson distribution."""
    return unchecked(NegativeBinomial(sizes.clamp(max=_POISSON_SIZE), log_means)).cdf(value)


@dataclass(frozen=True, eq=False)
class CountMixture(Marginals):
    """Equally likely draws, each a mixture of a few components."""

    weights: Tensor  # [series, time, draw, component]
    log_means: Tensor  # [series, 1 or time, draw, component]
    sizes: Tensor  # [series, 1, draw, 1]; infinite for Poisson components

    @property
    def _like(self) -> Tensor:
        return self.weights[:, :, 0, 0]

    def _expect(self, values: Tensor) -> Tensor:
        return (self.weights * values).sum(-1).mean(-1)

    @property
    def mean(self) -> Tensor:
        return self._expect(self.log_means.exp())

    @property
    def variance(self) -> Tensor:
        means = self.log_means.exp()
        between = (means - self.mean[..., None, None]).square()
        return self._expect(means * (1 + means / self.sizes) + between)

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = log_probs_by_draw(self, value).logsumexp(-1) - math.log(self.weights.shape[2])
        return logs.masked_fill((value < 0) | (value.frac() != 0), -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        cdfs = count_cdf(value[..., None, None], self.log_means, self.sizes)
        return self._expect(cdfs).clamp(max=1)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        chosen = draws.categoricals(self.weights.flatten(2), count, rng)
        both = torch.broadcast_tensors(self.log_means, self.sizes)
        log_means, sizes = (values.flatten(2).take_along_dim(chosen, 2) for values in both)
        return sample_counts(log_means, sizes, rng).movedim(2, 0)

    def highest_density(self, level: float) -> Tensor:
        """[series, time, interval, 2]: the first and last counts of each interval of the region.

        The region is the most probable counts that together reach `level`. Its intervals ascend,
        and NaN pads those with fewer. Above 64, an end is good to an eighth of its square root.
        """
        level = number("level", level, "(0, 1)")
        series, steps = self.weights.shape[:2]
        tail = self.weights.new_tensor((1 - level) / 100)
        starts = _grid(self._count_bounds(tail)[0].min(), self._count_bounds(1 - tail)[1].max())
        lasts, found = starts[1:] - 1, []
        for rows in row_chunks(series, steps * len(lasts)):
            density = self._density(rows, (starts[:-1] + lasts) / 2)
            ordered, order = density.sort(descending=True)
            masses = ordered * starts.diff()[order]
            needed = repeatable.cumsum(masses, -1) - masses < level
            inside = torch.zeros_like(order).scatter_(-1, order, needed.long())
            edges = torch.nn.functional.pad(inside, (1, 1)).diff()
            row, step, position = edges.nonzero(as_tuple=True)
            rank = edges.abs().cumsum(-1)[row, step, position] - 1
            found.append((row + rows.start, step, rank, starts[position] - rank % 2))
        row, step, rank, ends = map(torch.cat, zip(*found, strict=True))
        regions = ends.new_full((series, steps, int(rank.max()) + 1), math.nan)
        return regions.index_put_((row, step, rank), ends).unflatten(-1, (-1, 2))

    def _density(self, rows: slice, counts: Tensor) -> Tensor:
        """[series, time, count]"""
        weights, log_means = self.weights[rows].flatten(2), self.log_means[rows, :, None]
        parts = []
        for some in row_chunks(len(counts), log_means.numel(), log_means.device):
            each = log_pmf(counts[some, None, None], log_means, self.sizes[rows, :, None]).exp()
            parts.append(torch.einsum("std,stcd->stc", weights, each.flatten(3)))
        return torch.cat(parts, -1) / self.weights.shape[2]


def _grid(low: Tensor, high: Tensor) -> Tensor:
    """The first counts of bins that cover low + 1 … high, and the count after them."""
    steps = 2 * _POINTS_PER_DEVIATION
    first, last = (math.sqrt(float(end) + 1) * steps for end in (low, high))
    roots = torch.arange(math.floor(first), math.ceil(last) + 2, dtype=low.dtype, device=low.device)
    return (roots / steps).square().floor().unique()


def log_probs_by_draw(predictives: CountMixture, value: Tensor) -> Tensor:
    """Under each draw, on a last axis."""
    logs = log_pmf(value[..., None, None], predictives.log_means, predictives.sizes)
    return (predictives.weights.log() + logs).logsumexp(-1)
