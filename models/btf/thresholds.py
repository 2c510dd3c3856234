"""Learn the levels' thresholds: from a Poisson mixture, or where the counts are seen to matter.

If a rule's threshold lies inside a level, other lags stand in for it, and look certain.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.btf.mixture.definition import Histogram, Mixture, log_terms, sweep_mixture
from gputensor.kernels.btf.rows.definition import Rows
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.btf.levels import compact, histogram, quantiles
from gputensor.models.btf.settings import Settings
from gputensor.models.chains.record import Record
from gputensor.models.chains.sampler import RepeatingSampler, Variable
from gputensor.models.inputs.lagged import mean_prior

_COMPONENTS = 10


class MixtureSampler(RepeatingSampler):
    """Stage one: the Poisson mixture whose components label the counts."""

    def __init__(self, settings: Settings, y: Tensor) -> None:
        components = settings.max_levels or _COMPONENTS
        prior = mean_prior(y, settings.mixture_prior)
        self.histogram = Histogram(*histogram(y)[:2], *prior, settings.mixture_concentration)
        self.centres = quantiles(y, components)
        self.data = {"y": y}
        axes = {"series": len(y), "component": components}
        self.variables = {
            "log_rates": Variable(axes),
            "log_weights": Variable(axes),
            "log_likelihood": Variable({"series": len(y)}),
        }
        self.state_bytes = 16 * len(y) * components
        self.working_bytes = 64 * components * self.histogram.values.numel()

    def start(self, chains: int, rng: Rng) -> Mixture:
        """At the quantiles: under a prior that is far from the data, no component is ever born."""
        log_rates = draws.log_gamma(self.centres.expand(chains, -1, -1) + 1, rng)
        return Mixture(log_rates, torch.full_like(log_rates, -math.log(log_rates.shape[2])))

    def sweep(self, state: Mixture, rng: Rng, sweeps: int = 1) -> Mixture:
        return sweep_mixture(self.histogram, state, rng, sweeps)

    def report(self, state: Mixture) -> dict[str, Tensor]:
        """The log likelihood lacks its constant."""
        log_likelihood = log_terms(self.histogram, state).logsumexp(-1) * self.histogram.frequencies
        return state._asdict() | {"log_likelihood": log_likelihood.sum(-1)}


def supported_rates(record: Record, observations: Tensor) -> Tensor:
    """[series, component]: rates in ascending order, with infinity after them.

    The sampler has more components than it needs, and empties some. Of the draws with the most
    frequent number of filled ones, the likeliest is taken.
    """
    log_rates, log_weights, log_likelihood = (one.flatten(0, 1) for one in record.draws.values())
    # An empty component has the weight of one observation at most, on average.
    least = (5 / observations[:, None]).log().minimum(log_weights.amax(2, keepdim=True))
    filled = log_weights >= least
    typical = filled.sum(2) == filled.sum(2).mode(0).values
    best = log_likelihood.where(typical, -math.inf).argmax(0)
    series = torch.arange(len(best), device=best.device)
    return compact(log_rates[best, series].exp(), filled[best, series])


# A cut counts if so many partitions end with it.
_LEAST_VOTES = 2
# A cut has at least this share and number of the counts on each side. One that sets a few rows
# apart would be chosen for the outliers among them.
_LEAST_SHARE, _LEAST_COUNTS = 0.03, 15


def well_inside(thresholds: Tensor, y: Tensor) -> Tensor:
    ordered, counts = y.nan_to_num(math.inf).sort(1).values, (~y.isnan()).sum(1, keepdim=True)
    below = torch.searchsorted(ordered, thresholds)
    least = (_LEAST_SHARE * counts).clamp(min=_LEAST_COUNTS)
    return compact(thresholds, below.minimum(counts - below) >= least)


def votes_for_cuts(rows: Rows, members: Tensor) -> Tensor:
    """[series, threshold]: how many partitions [chain, series, predictor, level] cut there."""
    level = torch.arange(1, members.shape[3], device=members.device)
    cuts = (members.diff() != 0) & (level < rows.level_counts[rows.sources][..., None])
    sources = rows.sources.flatten().expand(len(level), -1)
    return add_up(sources, cuts.sum(0).flatten(0, 1).T, len(rows.sources)).T


def snapped(coarse: Tensor, fine: Tensor, votes: Tensor) -> Tensor:
    """Each coarse threshold gives way to the best of the fine ones that are nearest to it.

    All are [series, threshold], ascending, with infinity after each series' own.
    """
    ranks = torch.searchsorted(fine, coarse).masked_fill(coarse.isinf(), 4 * fine.shape[1])
    position = torch.arange(fine.shape[1], device=fine.device)
    nearest = (position[:, None] - ranks[:, None]).abs().argmin(2)
    own = nearest[:, None] == torch.arange(coarse.shape[1], device=fine.device)[:, None]
    most, best = (votes[:, None] * own).max(2)
    return fine.gather(1, best).where((most >= _LEAST_VOTES) & coarse.isfinite(), coarse)
