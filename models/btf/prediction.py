"""The distribution of the next count under each of some draws, and paths from it."""

from collections.abc import Mapping
from copy import copy
from typing import Self

import torch
from torch import Tensor

from gputensor.kernels.btf.gibbs.definition import strides_of
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import sample_counts
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.btf.levels import level_of
from gputensor.models.btf.regression import predictors
from gputensor.models.btf.sampler import in_core
from gputensor.models.btf.settings import Settings
from gputensor.models.inputs.lagged import spread_draws
from gputensor.models.predictions.count_mixture import CountMixture


class Transitions:
    """Its tensors are [series, draw, ...].

    states: the fields of `Factorisation`, [draw, series, ...]. sizes: the grid, [series, point].
    """

    def __init__(
        self, settings: Settings, states: Mapping[str, Tensor], sizes: Tensor, thresholds: Tensor
    ) -> None:
        own = {name: field.transpose(0, 1) for name, field in states.items()}
        self.thresholds, self.classes = thresholds, own["classes"]
        sources, lags = predictors(settings, len(sizes), sizes.device)
        self.sources = sources[:, None].take_along_dim(own["predictors"], 2)
        self.lags, self.sizes = lags[own["predictors"]], sizes.gather(1, own["size_index"])
        self.shares = own["shares"]
        # Few of the atoms are in use, so those are numbered anew.
        labels, self.in_core = own["labels"].long(), in_core(self.classes, own["labels"].shape[2])
        used = add_up(labels, self.in_core, settings.atoms) > 0
        order = (~used).byte().argsort(dim=2, stable=True)[..., : int(used.sum(2).max())]
        self.log_rates = own["log_rates"].gather(2, order)
        self.labels = (used.cumsum(2) - 1).gather(2, labels) * self.in_core

    def with_gaps(self, chances: Tensor) -> Self:
        """With further levels, each a mixture of the others. chances: [series, kind, level]."""
        wider = copy(self)
        wider.shares = torch.cat([self.shares, chances[self.sources] @ self.shares], 3)
        return wider

    @property
    def numbers_per_step(self) -> int:
        """The work of `predictive`, for each series and step."""
        return self.labels[0].numel()

    def predictive(self, levels: Tensor, series: slice, times: Tensor) -> CountMixture:
        """Of some series at some times. levels: [all series, time]."""
        classes = self.classes[series]
        weights = self.in_core[series, :, None].double().repeat(1, 1, len(times), 1)
        cells = torch.arange(weights.shape[-1], device=times.device)
        for slot, stride in enumerate(strides_of(classes)[..., None].unbind(2)):
            earlier = times - self.lags[series, :, slot, None]
            seen = levels[self.sources[series, :, slot, None], earlier]
            shares = self.shares[series, :, slot].take_along_dim(seen[..., None].long(), 2)
            digits = cells // stride % classes[:, :, slot, None]
            weights *= shares.gather(3, digits[:, :, None].expand_as(weights))
        labels = self.labels[series, :, None].expand_as(weights)
        by_rate = add_up(labels, weights, self.log_rates.shape[2]).transpose(1, 2)
        log_rates, sizes = self.log_rates[series, None], self.sizes[series, None, :, None]
        return CountMixture(by_rate, log_rates, sizes)

    def draw_rates(
        self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """The log rates and sizes [row, path] after levels [row, path, lag], oldest first.

        rows: consecutive, with every series that they depend on; or else independent ones.
        """
        own, path = (rows[:, None], used), torch.arange(len(used), device=used.device)[:, None]
        local = torch.arange(len(rows), device=rows.device)[:, None, None]
        sources = self.sources[own] - rows[:, None, None] + local
        seen = windows[sources, path, windows.shape[2] - self.lags[own]].long()
        slot = torch.arange(seen.shape[2], device=seen.device)
        shares = self.shares[rows[:, None, None], used[:, None], slot, seen]
        cells = (draws.categorical(shares, rng) * strides_of(self.classes[own])).sum(-1)
        return self.log_rates[*own, self.labels[*own, cells]], self.sizes[own]

    def paths(self, recent: Tensor, series: slice, horizon: int, samples: int, rng: Rng) -> Tensor:
        """[sample, series, horizon], after the levels `recent` [all series, lag].

        The slice must hold every series that its own depend on.
        """
        device, (count, lags) = recent.device, recent[series].shape
        rows = torch.arange(series.start, series.stop, device=device)
        used = spread_draws(self.sizes.shape[1], samples, device)
        levels = recent.new_empty(count, samples, lags + horizon, dtype=torch.int16)
        levels[..., :lags] = recent[series, None]
        paths = self.sizes.new_empty(count, horizon, samples)
        for step in range(horizon):
            predictive = self.draw_rates(levels[..., step : step + lags], rows, used, rng)
            paths[:, step] = sample_counts(*predictive, rng)
            levels[..., lags + step] = level_of(paths[:, step], self.thresholds[series])
        return paths.permute(2, 0, 1)
