"""The Gibbs sampler, in the form that the chain runner takes."""

import math

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import WEIGHTS_AT_ONCE, Cells, cell_rates
from gputensor.kernels.pgds.allocation.definition import Tally, allocate
from gputensor.kernels.pgds.backward.definition import Messages, backward_pass
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.sampler import Variable
from gputensor.models.pgds import conditionals
from gputensor.models.pgds.components import effective_rank
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.links import LINKS
from gputensor.models.pgds.rescaling import rescale
from gputensor.models.pgds.settings import Parameters, Settings, parameter_axes, rank_for, shown

# The summary follows the fitted means of this many cells.
_PROBES = 8


class PGDSSampler:
    """units: [series], in which the real link measures each. Default: its mean positive value."""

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
        probes = torch.arange(min(_PROBES, cells), device=data.values.device)
        probes = probes * cells // min(_PROBES, max(cells, 1))
        self.probes = Cells(*(index[probes] for index in data.cells))

    @property
    def data(self) -> dict[str, Tensor]:
        return self.matrix.tensors()

    @property
    def variables(self) -> dict[str, Variable]:
        parameters = {
            name: Variable(axes, kept=name not in ("loadings", "factors"), monitored=not axes)
            for name, axes in self.axes.items()
        }
        return parameters | {
            "time_courses": Variable(self.axes["factors"], kept=False),
            "log_likelihood": Variable({}, monitored=True),
            "effective_rank": Variable({}, monitored=True),
            "fitted": Variable({"probe": len(self.probes.step)}, monitored=True),
            "imputed": Variable({"gap": len(self.matrix.gaps.step)}, kept=False),
        }

    @property
    def state_bytes(self) -> int:
        return 8 * sum(math.prod(axes.values()) for axes in self.axes.values())

    @property
    def working_bytes(self) -> int:
        (series, steps), cells = self.matrix.shape, len(self.matrix.cells.step)
        per_component = 4 * series + 12 * steps + 8 * self.rank
        per_cell = (3 if self.settings.link == "count" else 8) * cells
        numbers = per_component * self.rank + per_cell + 5 * len(self.matrix.gaps.step)
        if not self.fused:
            numbers = 2 * numbers + 8 * min(WEIGHTS_AT_ONCE, cells * self.rank)
        return 8 * numbers

    def start(self, chains: int, rng: Rng) -> Parameters:
        """A random state of the data's scale. A draw from the vague prior could be far from it."""
        (series, steps), rank, values = self.matrix.shape, self.rank, self.values

        def ones(*shape: int) -> Tensor:
            return values.new_ones(chains, *shape)

        link_rate = values.new_ones(())
        if self.settings.link == "real":
            link_rate = _link_rate_by_moments(values, self.matrix.cells.feature)
        total = (link_rate * values.sum()).clamp(min=1) / self.matrix.observed_steps.sum()
        return Parameters(
            loadings=draws.dirichlet_columns_(ones(series, rank), rng),
            factors=draws.gamma(ones(steps, rank), 1.0, rng),
            transition=(ones(rank, rank) / rank + torch.eye(rank, device=values.device)) / 2,
            weights=ones(rank),
            scale=ones(1 if self.settings.stationary else steps) * total / rank,
            persistence=ones(1),
            weight_rate=ones(1),
            link_rate=ones(1) * link_rate,
        )

    def sweep(self, old: Parameters, rng: Rng) -> Parameters:
        """Π and Θ are integrated out from the backward pass on, so the order is fixed."""
        settings, observed = self.settings, self.matrix.observed_steps
        concentration, strength = settings.concentration, settings.hyperprior_strength
        tally, link_rate = self._allocate(old, rng)
        loadings = conditionals.sample_loadings(
            tally.by_feature, settings.loading_concentration, rng
        )
        scale = conditionals.sample_scale(
            tally.by_step, old.factors, observed, settings.stationary, strength, rng
        )
        messages = self._pass_backward(tally.by_step, scale, old, rng)
        evidence = conditionals.sample_evidence(
            messages, old.weights, old.persistence, concentration, rng
        )
        persistence = conditionals.sample_persistence(evidence, old.weights, strength, rng)
        weights = conditionals.sample_weights(
            evidence, old.weights, persistence, old.weight_rate, settings.mass, rng
        )
        transition = conditionals.sample_transition(messages.transitions, weights, persistence, rng)
        factors, logs = conditionals.sample_factors(
            messages, weights, transition, concentration, rng
        )
        weight_rate = conditionals.sample_weight_rate(weights, settings.mass, strength, rng)
        new = Parameters(
            loadings, factors, transition, weights, scale, persistence, weight_rate, link_rate
        )
        return rescale(new, logs, concentration, strength, rng)

    def _allocate(self, state: Parameters, rng: Rng) -> tuple[Tally, Tensor]:
        """Draw the counts that are not observed, and share all out. Returns the link's rate too."""
        data, loadings, link_rate = self.matrix, state.loadings, state.link_rate
        tally = Tally(loadings.new_zeros(loadings.shape), loadings.new_zeros(state.factors.shape))
        if len(data.missing.step):
            counts = draws.poisson(self._rates(data.missing, state), rng)
            allocate(data.missing, counts, loadings, state.factors, tally, rng)
        counts = self.values
        if self.settings.link != "count":
            counts = self.link.latent(counts, self._rates(data.cells, state), link_rate, rng)
        # With no positive value, c would keep a prior under which 1/c has no mean.
        if self.settings.link == "real" and len(data.cells.step):
            strength = self.settings.hyperprior_strength
            link_rate = conditionals.sample_link_rate(counts, self.values, strength, rng)
        allocate(data.cells, counts, loadings, state.factors, tally, rng)
        return tally, link_rate

    def _pass_backward(self, counts: Tensor, scale: Tensor, old: Parameters, rng: Rng) -> Messages:
        """A missing step has no exposure, which integrates its counts out."""
        concentration, last_exposure = self.settings.concentration, torch.zeros_like(scale[:, 0])
        if self.settings.steady_state:
            last_exposure = conditionals.steady_exposure(scale[:, 0] / concentration)
            beyond = concentration * last_exposure[:, None] * old.factors[:, -1]
            counts[:, -1] += draws.poisson(beyond, rng)
        exposure = scale / concentration * self.matrix.observed_steps
        return backward_pass(
            counts, exposure, last_exposure, old.factors, old.transition, concentration, rng
        )

    def _scaled_factors(self, state: Parameters) -> Tensor:
        """δ θ. The δ of a missing step knows only its prior, so its neighbours' stand in for it."""
        scale = state.scale
        if not self.settings.stationary:
            scale = scale[:, self.matrix.neighbours].mean(1)
        return scale[..., None] * state.factors

    def _rates(self, cells: Cells, state: Parameters) -> Tensor:
        return cell_rates(cells, state.loadings, self._scaled_factors(state), fused=self.fused)

    def _means(self, cells: Cells, state: Parameters) -> Tensor:
        return (
            self.link.mean(self._rates(cells, state), state.link_rate) * self.units[cells.feature]
        )

    def report(self, state: Parameters) -> dict[str, Tensor]:
        data, scaled = self.matrix, self._scaled_factors(state)
        totals = (scaled * data.observed_steps[:, None]).sum(1)
        log_odds = self.link.log_odds(self.values, self._rates(data.cells, state), state.link_rate)
        log_units = self.units.log()[data.cells.feature].sum()
        observed_rate = totals.sum(1) - self._rates(data.missing, state).sum(1)
        return shown(state, self.axes) | {
            "time_courses": scaled / state.link_rate[..., None],
            "log_likelihood": log_odds.sum(1) - log_units - observed_rate,
            "effective_rank": effective_rank(totals),
            "fitted": self._means(self.probes, state),
            "imputed": self._means(data.gaps, state),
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
