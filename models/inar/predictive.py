"""An INAR's one-step predictive: the maturations of the lags, and an innovation from a mixture."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar.thinned_sum import thinned_sum_log_pmf, thinned_total, window
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import log_pmf, sample_counts
from gputensor.kernels.random.rng import Rng
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.inputs.lagged import average_logs
from gputensor.models.predictions.count_mixture import count_cdf
from gputensor.models.predictions.marginals import Marginals

# More than any innovation, so that one number can hold it together with its draw.
_SPAN = 2**34


class Innovations(NamedTuple):
    """Mixtures of Poissons and negative binomials. Each field is [series, draw, part]."""

    weights: Tensor
    means: Tensor
    sizes: Tensor  # infinite for a Poisson part

    def take(self, *index: slice | Tensor) -> "Innovations":
        return Innovations(*(field[index] for field in self))

    def draw(self, rng: Rng) -> Tensor:
        part = draws.categoricals(self.weights, 1, rng)
        means, sizes = (field.gather(-1, part)[..., 0] for field in self[1:])
        return sample_counts(means.log(), sizes, rng)

    def log_prob(self, z: Tensor) -> Tensor:
        logs = log_pmf(z.clamp(min=0)[..., None], self.means.log(), self.sizes)
        return (logs + self.weights.log()).logsumexp(-1).masked_fill(z < 0, -math.inf)


@dataclass(frozen=True, eq=False)
class ThinnedMixture(Marginals):
    """A mixture over equally likely draws."""

    lags: Tensor  # [series, time, draw, lag], the latest first
    thinning: Tensor  # [series, draw, lag]
    innovations: Innovations

    @property
    def _like(self) -> Tensor:
        return self.lags[:, :, 0, 0]

    def _moments_by_draw(self) -> tuple[Tensor, Tensor]:
        weights, means, sizes = self.innovations
        matured, mean = self.lags * self.thinning[:, None], (weights * means).sum(2)
        variance = (weights * (means + means**2 / sizes + (means - mean[..., None]) ** 2)).sum(2)
        own = (matured * (1 - self.thinning[:, None])).sum(3)
        return matured.sum(3) + mean[:, None], own + variance[:, None]

    @property
    def mean(self) -> Tensor:
        return self._moments_by_draw()[0].mean(2)

    @property
    def variance(self) -> Tensor:
        means, variances = self._moments_by_draw()
        return variances.mean(2) + means.var(2, correction=0)

    def _by_cells(
        self, function: Callable[[Tensor, Tensor, Tensor], Tensor], value: Tensor
    ) -> Tensor:
        """[..., draw]: function(values [cell], their lags [cell, draw, lag], their series)."""
        (series, steps, count, order), flat = self.lags.shape, value.flatten()
        work = 8 * count * order * window(flat.new_tensor(math.inf), self.lags)
        positions, found = torch.arange(len(flat), device=flat.device), []
        for some in row_chunks(len(flat), work * self.innovations.weights.shape[2], flat.device):
            rows = positions[some] // steps % series
            found.append(function(flat[some], self.lags[rows, positions[some] % steps], rows))
        return torch.cat(found).view(*value.shape, count)

    def _log_probs(self, value: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        weights, means, sizes = self.innovations.take(rows)
        logs = weights.log()
        cell, draw, part = logs.isfinite().nonzero(as_tuple=True)
        logs[cell, draw, part] += thinned_sum_log_pmf(
            value[cell],
            lags[cell, draw],
            self.thinning[rows[cell], draw],
            means[cell, draw, part],
            sizes[cell, draw, part],
        )
        return logs.logsumexp(2)

    def log_probs_by_draw(self, value: Tensor) -> Tensor:
        """Of whole numbers from zero on."""
        return self._by_cells(self._log_probs, value)

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = self.log_probs_by_draw(value.clamp(0, _SPAN).floor())
        impossible = (value < 0) | (value.frac() != 0)
        return average_logs(logs, "probability").masked_fill(impossible, -math.inf)

    def _cdfs(self, value: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        count = lags.shape[1]
        terms = window(value.new_tensor(math.inf), lags)
        thinning = self.thinning[rows].flatten(0, 1)
        matured, chances = thinned_total(lags.flatten(0, 1), thinning, terms)
        room = (value.repeat_interleave(count)[:, None] - matured + 1).clamp(0, _SPAN - 1).long()
        # Many terms need the same value of the same innovations' cdf.
        owners = (rows[:, None] * count + torch.arange(count, device=rows.device)).view(-1, 1)
        keys, positions = (owners * _SPAN + room).unique(return_inverse=True)
        weights, means, sizes = (field.flatten(0, 1)[keys // _SPAN] for field in self.innovations)
        limits = (keys % _SPAN - 1).double()[:, None]
        cdfs = (weights * count_cdf(limits, means.log(), sizes)).sum(1)
        return (chances * cdfs[positions]).sum(1).view(-1, count)

    def _cdf(self, value: Tensor) -> Tensor:
        return self._by_cells(self._cdfs, value.floor()).mean(-1).clamp(max=1)

    def _draw(self, count: int, rng: Rng) -> Tensor:
        series, steps, among, _ = self.lags.shape
        chosen = draws.index_below(self.lags.new_full((series, steps, count), among), rng)
        rows = torch.arange(series, device=chosen.device)[:, None, None]
        lags = self.lags.take_along_dim(chosen[..., None], 2)
        matured = draws.binomial(lags, self.thinning[rows, chosen], rng).sum(3)
        return (matured + self.innovations.take(rows, chosen).draw(rng)).movedim(2, 0)
