"""Seasons: each component has its own profile over the phases of each period, with the mean one."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.pgds.moves.bursts import sample_exposed_columns

# The Dirichlet prior has this weight for each phase: a profile is its centre, give or take half.
PRIOR_WEIGHT = 4.0


def phases(seasons: Sequence[int], steps: Tensor) -> list[Tensor]:
    """For each of the nested periods, the steps' positions in the stacked profiles."""
    return [
        steps // math.prod(seasons[:level]) % period + sum(seasons[:level])
        for level, period in enumerate(seasons)
    ]


def effects(profiles: Tensor, seasons: Sequence[int], first: int, count: int) -> Tensor:
    """[chain, time, component], for so many steps from `first` on; or ones that broadcast."""
    effect = profiles.new_ones(len(profiles), 1, profiles.shape[2])
    steps = torch.arange(first, first + count, device=profiles.device)
    for positions in phases(seasons, steps):
        effect = effect * profiles.index_select(1, positions)
    return effect


def common_profiles(seasons: Sequence[int], totals: Tensor, observed: Tensor) -> Tensor:
    """The stacked profiles of the steps' totals, on which every component's prior is centred."""
    steps, size = torch.arange(len(totals), device=totals.device)[observed], sum(seasons)
    profiles, seen = totals.new_zeros(0), totals[observed] / totals[observed].mean()
    for period, positions in zip(seasons, phases(seasons, steps), strict=True):
        # Half a usual step in each phase keeps a closed or unseen one above zero.
        sums, sizes = add_up(positions, seen, size), add_up(positions, seen * 0 + 1, size)
        means = (sums + 0.5) / (sizes + 0.5)
        own = means[len(profiles) :][:period]
        profiles = torch.cat([profiles, own / own.mean()])
    return profiles.log().round(decimals=3).exp()  # the same on any number of threads


class Profiles:
    """centres: the stacked prior means."""

    def __init__(self, seasons: Sequence[int], steps: int, centres: Tensor) -> None:
        self.seasons, self.centres = seasons, centres
        self._edges = list(itertools.accumulate(seasons, initial=0))
        self._positions = phases(seasons, torch.arange(steps, device=centres.device))
        self._sorted = [tuple(positions.sort(stable=True)) for positions in self._positions]

    def _by_phase(self, values: Tensor, level: int) -> Tensor:
        positions, order = self._sorted[level]
        wanted = torch.arange(self._edges[level], self._edges[level + 1] + 1, device=order.device)
        # Unlike index_add, cumsum rounds in the same way on any number of threads.
        sums = pad(repeatable.cumsum(values.index_select(1, order), 1), (0, 0, 1, 0))
        return sums.index_select(1, torch.searchsorted(positions, wanted)).diff(dim=1)

    def sample(self, old: Tensor, counts: Tensor, exposure: Tensor, rng: Rng) -> Tensor:
        """counts, exposure: [chain, time, component]; the latter is their mean with no season."""
        profiles = old.clone()
        for level, period in enumerate(self.seasons):
            own, rest = slice(*self._edges[level : level + 2]), exposure * period
            for other, positions in enumerate(self._positions):
                if other != level:
                    rest *= profiles.index_select(1, positions)
            seen, exposed = self._by_phase(counts, level), self._by_phase(rest, level)
            shares, prior = profiles[:, own] / period, PRIOR_WEIGHT * self.centres[own, None]
            profiles[:, own] = period * sample_exposed_columns(seen, shares, exposed, prior, rng)
        return profiles
