"""What a state says of the data: rates, means, draws and the log-likelihood."""

from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells, cell_rates
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.pgds import settings, starts
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.links import LINKS, burst_log_odds, observe_bursts
from gputensor.models.pgds.modes import Listed, Modes, products
from gputensor.models.pgds.moves import bursts, profiles, shocks
from gputensor.models.pgds.settings import Parameters, Settings

_RECENT_SCALES = 10
# The summary follows the fitted means of this many cells.
_PROBES = 8


class Likelihood:
    """units: for each index of the first mode, that in which the real link measures its values.
    Default: their positive ones' mean. centres: of the profiles' prior. Default: the totals'.
    """

    def __init__(
        self,
        model: Settings,
        data: Data,
        *,
        fused: bool,
        units: Tensor | None = None,
        centres: Tensor | None = None,
    ) -> None:
        self.settings, self.matrix, self.fused = model, data, fused
        self.link, self.rank = LINKS[model.link], settings.rank_for(model, *data.shape)
        self.modes = modes = Modes(data.modes or data.shape[:1])
        self.seen, self.missing = modes.listed(data.cells), modes.listed(data.missing)
        owners, first = self.seen.owners, modes.sizes[0]
        self.values, self.units = data.values, data.values.new_ones(first)
        if model.link == "real":
            if units is None:
                units = _mean_positive_values(data.values, owners.feature, first)
            self.units = units
            relative = (data.values / self.units[owners.feature]).clamp(min=MIN_POSITIVE)
            self.values = relative * (data.values > 0)
        self.axes = settings.parameter_axes(model, modes.sizes, data.shape[1])
        self.concentration = settings.fixed_concentration(model)
        self.periods, self.has_shocks = settings.periods_of(model), settings.has_shocks(model)
        has_bursts = settings.has_bursts(model)
        self.bursts = bursts.Bursts(owners, data.values, first) if has_bursts else None
        if self.bursts:
            repeated = self.bursts.positions
            self.repeated = modes.listed(Cells(*(index[repeated] for index in data.cells)))
        if centres is None:
            totals = starts.relative_totals(data, self.values)
            centres = profiles.common_profiles(self.periods, totals, data.observed_steps)
        self.profiles = profiles.Profiles(self.periods, data.shape[1], centres)
        self.latest = data.observed_steps.nonzero()[-_RECENT_SCALES:, 0]
        self.missing_sums = bursts.SeriesSums(self.missing.owners, first)
        cells = len(data.cells.step)
        probes = torch.arange(min(_PROBES, cells), device=data.values.device)
        probes = probes * cells // min(_PROBES, max(cells, 1))
        probed = Cells(*(index[probes] for index in data.cells))
        self.probes = modes.listed(probed)
        self.ahead = modes.listed(probed._replace(step=torch.zeros_like(probed.step)))

    @cached_property
    def gaps(self) -> Listed:
        return self.modes.listed(self.matrix.gaps)

    def _totals(self, state: Parameters) -> Tensor:
        """[chain, component]: Σ δθ over the observed steps."""
        return (self._scaled_factors(state) * self.matrix.observed_steps[:, None]).sum(1)

    def effects(self, state: Parameters, first: int = 0, count: int | None = None) -> Tensor:
        """Of the seasons. Default: at the fitted steps."""
        seasons = self.periods if state.profiles.shape[1] else ()
        return profiles.effects(state.profiles, seasons, first, count or self.matrix.shape[1])

    def _scales(self, state: Parameters) -> Tensor:
        """δ s. The δ of a missing step knows only its prior, so its neighbours' stand in for it."""
        scale = state.scale
        if scale.shape[1] > 1:
            scale = scale[:, self.matrix.neighbours].mean(1)
        return (scale * state.shocks)[..., None]

    def _scaled_factors(self, state: Parameters) -> Tensor:
        scaled = self._scales(state) * state.factors
        return scaled * self.effects(state) if state.profiles.shape[1] else scaled

    def rates(self, listed: Listed, state: Parameters) -> Tensor:
        rows = products(state.loadings, listed.positions)
        return cell_rates(listed.cells, rows, self._scaled_factors(state), fused=self.fused)

    def _means(self, listed: Listed, state: Parameters) -> Tensor:
        means = self.link.mean(self.rates(listed, state), state.link_rate)
        return means * self.units[listed.owners.feature]

    def for_later_steps(self, state: Parameters) -> Parameters:
        """A varying scale has only its vague prior there, so the latest stand in, as shocks."""
        if self.settings.stationary:
            return state
        logs = state.scale[:, self.latest].log()
        mean = repeatable.steady_sum(logs, 1) / len(self.latest)
        variance = repeatable.steady_sum((logs - mean).square(), 1) / len(self.latest)
        return state._replace(scale=mean.exp(), shock_sd=variance.sqrt())

    def _next(self, state: Parameters) -> Parameters:
        """With the expected values for the step after the last, as its only step."""
        state = self.for_later_steps(state)
        mean, variance = shocks.next_shock_moments(state, state.shocks[:, -1:].log(), 0.0)
        factors = state.next_means(state.factors[:, -1:])
        return state._replace(
            factors=factors * self.effects(state, self.matrix.shape[1], 1),
            shocks=(mean + variance / 2).exp(),
            profiles=state.profiles[:, :0],
        )

    def draw_future(self, states: Parameters, paths: int, horizon: int, rng: Rng) -> Tensor:
        """δ θ after the last step: [state, path × horizon, component]."""
        factors = states.factors[:, -1:].expand(-1, paths, -1)
        future = factors.new_empty(len(factors), paths, horizon, self.rank)
        for step in range(horizon):
            shape = self.concentration * states.next_means(factors)
            factors = future[:, :, step] = draws.log_gamma(shape, rng).exp() / self.concentration
        future *= self.effects(states, self.matrix.shape[1], horizon)[:, None]
        if self.has_shocks:
            logs = states.shocks[:, -1:].log().expand(-1, paths)
            for step in range(horizon):
                logs = shocks.draw_next_shocks(states, logs, rng)
                future[:, :, step] *= logs.exp()[..., None]
        if self.settings.stationary:
            return future.mul_(states.scale[..., None, None]).flatten(1, 2)
        # A varying scale has only its vague prior in the future, so one of the latest stands in.
        recent = states.scale[:, self.latest]
        choice = (draws.uniform(future[..., 0], rng) * recent.shape[1]).ceil().long() - 1
        return future.flatten(1, 2).mul_(recent.gather(1, choice.flatten(1))[..., None])

    def observe(self, rates: Tensor, series: Tensor, states: Parameters, rng: Rng) -> Tensor:
        """Values of some series, from their rates [row, state, any]."""
        rows = series // self.modes.inner
        if self.bursts:
            return observe_bursts(rates, states.dispersion.T[rows, :, None], rng)
        return self.link.observe(rates, states.link_rate, rng) * self.units[rows, None, None]

    def _log_likelihood(self, state: Parameters) -> Tensor:
        owners, rates = self.seen.owners.feature, self.rates(self.seen, state)
        first = self.modes.split(state.loadings)[0]
        exposure = bursts.bursts_per_count(state.dispersion)
        if self.bursts:
            log_odds = burst_log_odds(self.values, rates, state.dispersion[:, owners])
        else:
            log_odds = self.link.log_odds(self.values, rates, state.link_rate)
        expected = (bursts.exposed_shares(first, exposure) * self._totals(state)).sum(1)
        unseen = (self.rates(self.missing, state) * exposure[:, self.missing.owners.feature]).sum(1)
        return log_odds.sum(1) - self.units.log()[owners].sum() - expected + unseen


def _mean_positive_values(values: Tensor, feature: Tensor, series: int) -> Tensor:
    """[series]. A series without one takes the least of the others'."""
    totals = repeatable.index_add_(values.new_zeros(series), 0, feature, values[0])
    means = totals / feature.bincount(minlength=series)
    return means.where(totals > 0, means[totals > 0].min() if len(feature) else 1.0)
