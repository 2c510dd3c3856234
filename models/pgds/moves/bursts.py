"""The negative binomial likelihood: each latent count is a burst of a logarithmic size.

A count of mean μ then has the variance μ (1 + ω), and the number of its bursts is Poisson with the
mean μ ln(1 + ω)/ω. A zero has no burst, so the work still follows the positive cells.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.random import draws
from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.metropolis import move_positive
from gputensor.kernels.random.rising.definition import log_rising_
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.sparse_gamma.definition import dirichlet_from_counts_
from gputensor.kernels.random.tallies import repeatable

# The normal prior of ln ω.
PRIOR_MEAN, PRIOR_SD = -1.0, 2.0
# ω is at least this share of a series' largest count, or the draws of its bursts would take long.
_LEAST_SHARE = 1e-6
_TOPPED_UP_SHARE = 0.3


def bursts_per_count(dispersion: Tensor) -> Tensor:
    positive = dispersion.clamp(min=MIN_POSITIVE)
    return positive.log1p() / positive


class SeriesSums:
    """Add up values [..., cell] by series. Cells are in order of series."""

    def __init__(self, cells: Cells, series: int) -> None:
        bounds = torch.arange(series + 1, device=cells.feature.device)
        self.bounds = torch.searchsorted(cells.feature.contiguous(), bounds)

    def __call__(self, values: Tensor) -> Tensor:
        return self.overwriting(values.clone())

    def overwriting(self, values: Tensor) -> Tensor:
        if not values.shape[-1]:
            return values.new_zeros(*values.shape[:-1], len(self.bounds) - 1)
        # Unlike sum and index_add, cumsum rounds in the same way on any number of threads.
        totals = repeatable.cumsum_(values, -1).index_select(-1, (self.bounds - 1).clamp(min=0))
        return totals.masked_fill_(self.bounds == 0, 0).diff()


class Bursts:
    """Only a count of two or more can be fewer bursts than that: those cells are `repeated`."""

    def __init__(self, cells: Cells, values: Tensor, series: int) -> None:
        """In a tensor, the series of all this module are the indices of the first mode."""
        (self.positions,) = (values > 1).any(0).nonzero(as_tuple=True)
        self.repeated = Cells(*(index[self.positions] for index in cells))
        self.values, self.counts = values, values[:, self.positions]
        self.sums, every = SeriesSums(self.repeated, series), SeriesSums(cells, series)
        self.totals = every(values)
        self.singles = self.totals - self.sums(self.counts)
        self.spread = (2 / (1 + every.bounds.diff().double())).sqrt()
        largest = values.new_zeros(series).scatter_reduce_(0, cells.feature, values[0], "amax")
        self.least = _LEAST_SHARE * largest

    def first_dispersion(self, steps: Tensor) -> Tensor:
        """[1, series]: wary at first, and growing with the counts."""
        return (math.exp(PRIOR_MEAN) + (self.totals[:1] / steps).sqrt() / 4).maximum(self.least)

    def _sizes(self, dispersion: Tensor, rates: Tensor) -> Tensor:
        """Of the repeated cells' negative binomials. dispersion: [..., chain, series]."""
        features = self.repeated.feature.expand(*dispersion.shape[:-1], -1)
        sizes = dispersion.gather(-1, features)
        return torch.div(rates, sizes, out=sizes).clamp_(min=MIN_POSITIVE)

    def sample_dispersion(self, old: Tensor, rates: Tensor, totals: Tensor, rng: Rng) -> Tensor:
        """ω [chain, series], with the bursts integrated out.

        rates: of the repeated cells. totals: of each series' rates over its observed cells.
        """

        def log_density(dispersion: Tensor) -> Tensor:
            logs, sizes = dispersion.log(), self._sizes(dispersion, rates)
            density = (
                self.sums.overwriting(log_rising_(sizes, self.counts, fused=rng.fused))
                + (self.totals - self.singles) * logs
                - (self.totals + totals / dispersion) * dispersion.log1p()
                - ((logs - PRIOR_MEAN) / PRIOR_SD).square() / 2
            )
            return density.masked_fill_(dispersion < self.least, -math.inf)

        return move_positive(old, log_density, self.spread, rng)

    def sample_counts(self, dispersion: Tensor, rates: Tensor, rng: Rng) -> Tensor:
        """[chain, cell]: the number of bursts in each cell."""
        bursts = crt(self.counts.expand_as(rates), self._sizes(dispersion, rates), rng)
        return self.values.expand(len(rates), -1).index_copy(1, self.positions, bursts)


def sample_exposed_columns(
    counts: Tensor, old: Tensor, exposure: Tensor, concentration: Tensor | float, rng: Rng
) -> Tensor:
    """Shares with a Dirichlet prior, whose counts are Poisson with the mean share × exposure.

    Most columns are proposed from a Dirichlet distribution whose parts are scaled to undo the
    exposures, and judged by the one sum in which that differs from the posterior. Far from the
    posterior that always fails. So the others get the counts that equal exposures would add, and a
    Gibbs step.

    All are [chain, index, component], but concentration is a number or [index, 1]. `counts` is
    overwritten.
    """
    if isinstance(concentration, Tensor):
        prior: Tensor | float = repeatable.steady_sum(concentration, 0)[0]
    else:
        prior = concentration * counts.shape[1]
    shapes, room = counts.sum(1) + prior, old.new_empty(old.shape)
    choice, threshold = draws.uniform(shapes[:, None].expand(-1, 2, -1), rng).split(1, 1)
    topped_up = choice < _TOPPED_UP_SHARE
    lacking = torch.sub(exposure.amax(1, keepdim=True), exposure, out=room)
    counts += draws.poisson(lacking.mul_(old).mul_(topped_up.double()), rng)
    new = dirichlet_from_counts_(counts, concentration, rng)
    new /= torch.add(exposure, prior, out=room).masked_fill_(topped_up, 1)
    new /= repeatable.steady_sum(new, 1)

    def log_weight(shares: Tensor) -> Tensor:
        expected = repeatable.steady_sum(torch.mul(shares, exposure, out=room), 1)[:, 0]
        return shapes * (prior + expected).log() - expected

    accepted = threshold.log() < (log_weight(new) - log_weight(old))[:, None]
    return torch.where(accepted | topped_up, new, old, out=new)


def exposed_shares(loadings: Tensor, exposure: Tensor) -> Tensor:
    """[chain, component]: the bursts that one unit of each component is expected to make."""
    return repeatable.steady_sum((loadings * exposure[..., None]).contiguous(), 1)[:, 0]
