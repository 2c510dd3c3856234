"""The Gibbs sampler, in the form that the chain runner takes."""

import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import WEIGHTS_AT_ONCE, Cells, cell_rates
from gputensor.kernels.pgds.allocation.definition import Tally, allocate
from gputensor.kernels.pgds.backward.definition import Messages, backward_pass
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.sampler import Variable
from gputensor.models.chains.updating import own_chains
from gputensor.models.pgds import starts
from gputensor.models.pgds.components import effective_rank
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.links import LINKS, burst_log_odds, observe_bursts
from gputensor.models.pgds.moves import conditionals, shocks
from gputensor.models.pgds.moves.bursts import (
    Bursts,
    SeriesSums,
    bursts_per_count,
    exposed_shares,
    sample_exposed_loadings,
)
from gputensor.models.pgds.moves.rescaling import rescale
from gputensor.models.pgds.moves.retention import move_retention
from gputensor.models.pgds.settings import (
    Parameters,
    Settings,
    dynamics_of,
    fixed_concentration,
    has_bursts,
    has_shocks,
    loading_prior,
    next_means,
    parameter_axes,
    rank_for,
    resting_means,
    shown,
    with_plain_defaults,
)

# The summary follows the fitted means of this many cells.
_PROBES = 8
_RECENT_SCALES = 10
_LARGE = "loadings", "factors", "dispersion", "shocks"


class PGDSSampler:
    """units: [series], in which the real link measures each. Default: its mean positive value."""

    usual_snapshots = 32  # its states are large
    last: Mapping[str, Tensor] | None = None  # the states from which the chains go on, if any

    def __init__(
        self, settings: Settings, data: Data, *, fused: bool, units: Tensor | None = None
    ) -> None:
        self.settings, self.matrix, self.fused = settings, data, fused
        self.link, self.rank = LINKS[settings.link], rank_for(settings, *data.shape)
        self.axes = parameter_axes(settings, *data.shape)
        cells = len(data.cells.step)
        self.values, self.units = data.values, data.values.new_ones(data.shape[0])
        if settings.link == "real":
            self.units = _mean_positive_values(data) if units is None else units
            relative = (data.values / self.units[data.cells.feature]).clamp(min=MIN_POSITIVE)
            self.values = relative * (data.values > 0)
        self.concentration = fixed_concentration(settings)
        self.bursts = (
            Bursts(data.cells, data.values, data.shape[0]) if has_bursts(settings) else None
        )
        self.latest = data.observed_steps.nonzero()[-_RECENT_SCALES:, 0]
        self.missing_sums = SeriesSums(data.missing, data.shape[0])
        probes = torch.arange(min(_PROBES, cells), device=data.values.device)
        probes = probes * cells // min(_PROBES, max(cells, 1))
        self.probes = Cells(*(index[probes] for index in data.cells))
        self.ahead = Cells(self.probes.feature, torch.zeros_like(self.probes.step))

    @property
    def data(self) -> dict[str, Tensor]:
        return self.matrix.tensors()

    @property
    def variables(self) -> dict[str, Variable]:
        parameters = {
            name: Variable(axes, kept=name not in _LARGE, monitored=not axes, decisive=False)
            for name, axes in self.axes.items()
        }
        return parameters | {
            "time_courses": Variable(self.axes["factors"], kept=False),
            "log_likelihood": Variable({}, monitored=True, decisive=False),
            "effective_rank": Variable({}, monitored=True, decisive=False),
            "predicted": Variable({"place": len(self.ahead.step)}, monitored=True, added=True),
            "fitted": Variable({"probe": len(self.probes.step)}, monitored=True),
            "imputed": Variable({"gap": len(self.matrix.gaps.step)}, kept=False),
        }

    @property
    def state_bytes(self) -> int:
        return 8 * sum(math.prod(axes.values()) for axes in self.axes.values())

    @property
    def working_bytes(self) -> int:
        (series, steps), cells = self.matrix.shape, len(self.matrix.cells.step)
        per_component = 6 * series + 20 * steps + 8 * self.rank
        per_cell = (3 if self.settings.link == "count" and not self.bursts else 12) * cells
        numbers = per_component * self.rank + per_cell + 5 * len(self.matrix.gaps.step)
        if not self.fused:
            numbers = 2 * numbers + 8 * min(WEIGHTS_AT_ONCE, cells * self.rank)
        return 8 * numbers

    @cached_property
    def _low_rank(self) -> tuple[Tensor, Tensor] | None:
        return (
            starts.low_rank_start(self.matrix, self.rank) if self.settings.link == "count" else None
        )

    def start(self, chains: int, rng: Rng) -> Parameters:
        """A state of the data's scale. A draw from the vague prior could be far from it."""
        (series, steps), rank, values = self.matrix.shape, self.rank, self.values
        settings, observed = self.settings, self.matrix.observed_steps.sum()
        if self.last:
            state = starts.lengthened(
                own_chains(self.last, chains, rng), steps, settings.stationary
            )
            least = self.bursts.least if self.bursts else 0 * state.dispersion
            return state._replace(dispersion=state.dispersion.maximum(least))

        def ones(*shape: int) -> Tensor:
            return values.new_ones(chains, *shape)

        link_rate = values.new_ones(())
        if settings.link == "real":
            link_rate = _link_rate_by_moments(values, self.matrix.cells.feature)
        total = (link_rate * values.sum()).clamp(min=1) / observed
        half = starts.relative_totals(self.matrix, values).sqrt()
        fields = {
            "loadings": draws.dirichlet_columns_(ones(series, rank), rng),
            "factors": draws.gamma(ones(steps, rank), 1.0, rng) * half[:, None],
            "transition": (ones(rank, rank) / rank + torch.eye(rank, device=values.device)) / 2,
            "weights": ones(rank),
            "scale": ones(1 if settings.stationary else steps) * total / rank,
            "persistence": ones(1),
            "weight_rate": ones(1),
            "link_rate": ones(1) * link_rate,
        }
        if has_shocks(settings):
            fields |= {
                "shocks": ones(steps) * half,
                "shock_sd": ones(1) / 10,
                "shock_memory": ones(1) / 2,
            }
        if settings.reverting:
            fields["retention"] = ones(1) * 0.9
        if self.bursts:
            fields["dispersion"] = ones(1) * self.bursts.first_dispersion(observed)
        if self._low_rank:
            fields = starts.alive_from(self._low_rank, fields)
            if settings.concentration is None:
                fields["concentration"] = ones(1) * self._low_rank[1].mean().round().clamp(min=1)
        return with_plain_defaults(fields)

    def sweep(self, state: Parameters, rng: Rng) -> Parameters:
        """Π and Θ are integrated out from the backward pass on, so the order is fixed."""
        state, tally = self._allocate(state, rng)
        state, shares = self._sample_loadings(state, tally.by_feature, rng)
        state = self._sample_scale(state, tally.by_step, shares, rng)
        state, messages = self._pass_backward(state, tally.by_step, shares, rng)
        state, logs = self._sample_dynamics(state, messages, rng)
        if has_shocks(self.settings):
            state, logs = shocks.trade_with_factors(state, logs, self.concentration, rng)
        return rescale(state, logs, self.settings, rng)

    def _allocate(self, state: Parameters, rng: Rng) -> tuple[Parameters, Tally]:
        """Draw the latent counts with what links them to y, and share all out."""
        data, loadings, counts = self.matrix, state.loadings, self.values
        unseen = self.rates(data.missing, state) if len(data.missing.step) else None
        if self.bursts:
            rates = self.rates(self.bursts.repeated, state)
            totals = (loadings * self._totals(state)[:, None]).sum(2)
            if unseen is not None:
                totals = (totals - self.missing_sums(unseen)).clamp(min=0)
            dispersion = self.bursts.sample_dispersion(state.dispersion, rates, totals, rng)
            counts = self.bursts.sample_counts(dispersion, rates, rng)
            state = state._replace(dispersion=dispersion)
        elif self.settings.link != "count":
            counts = self.link.latent(counts, self.rates(data.cells, state), state.link_rate, rng)
        # With no positive value, c would keep a prior under which 1/c has no mean.
        if self.settings.link == "real" and len(data.cells.step):
            strength = self.settings.hyperprior_strength
            link_rate = conditionals.sample_link_rate(counts, self.values, strength, rng)
            state = state._replace(link_rate=link_rate)
        tally = Tally(loadings.new_zeros(loadings.shape), loadings.new_zeros(state.factors.shape))
        if unseen is not None:
            exposure = bursts_per_count(state.dispersion)[:, data.missing.feature]
            drawn = draws.poisson(unseen * exposure, rng)
            allocate(data.missing, drawn, loadings, state.factors, tally, rng)
        allocate(data.cells, counts, loadings, state.factors, tally, rng)
        return state, tally

    def _sample_loadings(
        self, state: Parameters, counts: Tensor, rng: Rng
    ) -> tuple[Parameters, Tensor]:
        """Also returns the latent counts [chain, component] that one unit of a factor makes."""
        concentration = loading_prior(self.settings, self.matrix.shape[0])
        if not self.bursts:
            loadings = conditionals.sample_loadings(counts, concentration, rng)
            return state._replace(loadings=loadings), torch.ones_like(state.weights)
        exposure, totals = bursts_per_count(state.dispersion), self._totals(state)
        loadings = sample_exposed_loadings(
            counts, state.loadings, exposure, totals, concentration, rng
        )
        return state._replace(loadings=loadings), exposed_shares(loadings, exposure)

    def _sample_scale(
        self, state: Parameters, counts: Tensor, shares: Tensor, rng: Rng
    ) -> Parameters:
        settings, strength = self.settings, self.settings.hyperprior_strength
        exposure = (state.factors * shares[:, None]).sum(2) * self.matrix.observed_steps
        totals = counts.sum(2)
        if has_shocks(settings):
            state = shocks.sample_shocks(totals, exposure, state, rng)
            state = shocks.sample_shock_law(state, strength, rng)
        scale = conditionals.sample_scale(
            totals, exposure * state.shocks, settings.stationary, strength, rng
        )
        return state._replace(scale=scale)

    def _pass_backward(
        self, state: Parameters, counts: Tensor, shares: Tensor, rng: Rng
    ) -> tuple[Parameters, Messages]:
        """A missing step has no exposure, which integrates its counts out. λ moves here too."""
        concentration, largest = self.concentration, shares.amax(1, keepdim=True)
        scale = state.scale * state.shocks * self.matrix.observed_steps
        if self.bursts:
            # The pass needs one exposure for all components, so the others' is topped up.
            lacking = scale[..., None] * state.factors * (largest - shares)[:, None]
            counts += draws.poisson(lacking, rng)
        last_exposure = torch.zeros_like(scale[:, 0])
        if self.settings.steady_state:
            last_exposure = conditionals.steady_exposure(state.scale[:, 0] / concentration)
            beyond = concentration * last_exposure[:, None] * state.retention * state.factors[:, -1]
            counts[:, -1] += draws.poisson(beyond, rng)
        exposure, dynamics = scale * largest / concentration, dynamics_of(state, self.settings)
        messages = backward_pass(counts, exposure, last_exposure, state.factors, dynamics, rng)
        if self.settings.reverting:
            return move_retention(state, messages, exposure, concentration, rng)
        return state, messages

    def _sample_dynamics(
        self, old: Parameters, messages: Messages, rng: Rng
    ) -> tuple[Parameters, Tensor]:
        """Also returns ln Θ."""
        mass, strength = self.settings.mass, self.settings.hyperprior_strength
        learnt = old.concentration
        evidence = conditionals.sample_evidence(messages, old, self.concentration, rng)
        persistence = conditionals.sample_persistence(evidence, old.weights, strength, rng)
        weights = conditionals.sample_weights(
            evidence, old.weights, persistence, old.weight_rate, mass, rng
        )
        if self.settings.concentration is None:
            rate = evidence.first_exposure / learnt * weights.sum(1, keepdim=True)
            learnt = conditionals.sample_concentration(evidence, rate, strength, rng)
        transition = conditionals.sample_transition(messages.transitions, weights, persistence, rng)
        weight_rate = conditionals.sample_weight_rate(weights, mass, strength, rng)
        new = old._replace(
            persistence=persistence, weights=weights, concentration=learnt, transition=transition,
            weight_rate=weight_rate,
        )  # fmt: skip
        factors, logs = conditionals.sample_factors(
            messages, resting_means(new), dynamics_of(new, self.settings), rng
        )
        return new._replace(factors=factors), logs

    def _totals(self, state: Parameters) -> Tensor:
        """[chain, component]: Σ δθ over the observed steps."""
        return (self._scaled_factors(state) * self.matrix.observed_steps[:, None]).sum(1)

    def _scaled_factors(self, state: Parameters) -> Tensor:
        """δ θ. The δ of a missing step knows only its prior, so its neighbours' stand in for it."""
        scale = state.scale
        if scale.shape[1] > 1:
            scale = scale[:, self.matrix.neighbours].mean(1)
        return (scale * state.shocks)[..., None] * state.factors

    def rates(self, cells: Cells, state: Parameters) -> Tensor:
        return cell_rates(cells, state.loadings, self._scaled_factors(state), fused=self.fused)

    def _means(self, cells: Cells, state: Parameters) -> Tensor:
        return self.link.mean(self.rates(cells, state), state.link_rate) * self.units[cells.feature]

    def for_later_steps(self, state: Parameters) -> Parameters:
        """A varying scale has only its vague prior there, so the latest stand in, as shocks."""
        if self.settings.stationary:
            return state
        logs = state.scale[:, self.latest].log()
        # Unlike mean and std, cumsum rounds in the same way for any number of chains.
        mean = logs.cumsum(1)[:, -1:] / len(self.latest)
        variance = (logs - mean).square().cumsum(1)[:, -1:] / len(self.latest)
        return state._replace(scale=mean.exp(), shock_sd=variance.sqrt())

    def _next(self, state: Parameters) -> Parameters:
        """With the expected values for the step after the last, as its only step."""
        state = self.for_later_steps(state)
        mean, variance = shocks.next_shock_moments(state, state.shocks[:, -1:].log(), 0.0)
        factors = next_means(state, state.factors[:, -1:])
        return state._replace(factors=factors, shocks=(mean + variance / 2).exp())

    def observe(self, rates: Tensor, rows: Tensor | slice, states: Parameters, rng: Rng) -> Tensor:
        """Values of some series, from their rates [row, state, any]."""
        if self.bursts:
            return observe_bursts(rates, states.dispersion.T[rows, :, None], rng)
        return self.link.observe(rates, states.link_rate, rng) * self.units[rows, None, None]

    def _log_likelihood(self, state: Parameters) -> Tensor:
        data, rates = self.matrix, self.rates(self.matrix.cells, state)
        exposure = bursts_per_count(state.dispersion)
        if self.bursts:
            log_odds = burst_log_odds(self.values, rates, state.dispersion[:, data.cells.feature])
        else:
            log_odds = self.link.log_odds(self.values, rates, state.link_rate)
        expected = (exposed_shares(state.loadings, exposure) * self._totals(state)).sum(1)
        unseen = (self.rates(data.missing, state) * exposure[:, data.missing.feature]).sum(1)
        return log_odds.sum(1) - self.units.log()[data.cells.feature].sum() - expected + unseen

    def report(self, state: Parameters) -> dict[str, Tensor]:
        return shown(state, self.axes) | {
            "time_courses": self._scaled_factors(state) / state.link_rate[..., None],
            "log_likelihood": self._log_likelihood(state),
            "effective_rank": effective_rank(self._totals(state)),
            "fitted": self._means(self.probes, state),
            "predicted": self._means(self.ahead, self._next(state)),
            "imputed": self._means(self.matrix.gaps, state),
        }


def _mean_positive_values(data: Data) -> Tensor:
    """[series]. A series without one takes the least of the others'."""
    feature, series = data.cells.feature, data.shape[0]
    totals = data.values.new_zeros(series).index_add_(0, feature, data.values[0])
    means = totals / feature.bincount(minlength=series)
    return means.where(totals > 0, means[totals > 0].min() if len(feature) else 1.0)


def _link_rate_by_moments(values: Tensor, feature: Tensor) -> Tensor:
    """A value of mean one has the variance 2 / c, which successive ones of a series estimate."""
    squares = (values[0].diff().square() * (feature.diff() == 0)).mean()
    return (4 / squares).nan_to_num(1).clamp(1, 1e4)
