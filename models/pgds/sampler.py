"""The Gibbs sampler, in the form that the chain runner takes."""

import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import WEIGHTS_AT_ONCE
from gputensor.kernels.pgds.allocation.definition import Tally, allocate
from gputensor.kernels.pgds.backward.definition import Messages, backward_pass
from gputensor.kernels.random import draws
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.sampler import Variable
from gputensor.models.chains.updates import own_chains
from gputensor.models.pgds import starts
from gputensor.models.pgds.components import effective_rank
from gputensor.models.pgds.likelihood import Likelihood
from gputensor.models.pgds.modes import Listed, products
from gputensor.models.pgds.moves import bursts, conditionals, profiles, shocks
from gputensor.models.pgds.moves.metropolis import move_retention, rescale
from gputensor.models.pgds.settings import Parameters, loading_prior, with_plain_defaults
from gputensor.models.storage.schema import Schema

_SEASON_SWEEPS = 60
# A sweep seats and allocates the counts, so from this total on it is slow however few the cells.
_LARGE_TOTAL = 2**20
_LARGE = "loadings", "profiles", "factors", "dispersion", "shocks"


class PGDSSampler(Likelihood):
    state_schema = Schema(
        Parameters,
        "loadings factors transition weights scale persistence weight_rate link_rate "
        "dispersion shocks shock_sd shock_memory retention concentration profiles",
    )
    usual_snapshots = 32  # its states are large
    last: Mapping[str, Tensor] | None = None  # the states from which the chains go on, if any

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
            "predicted": self._probed("predicted", "place")._replace(added=True),
            "fitted": self._probed("fitted", "probe"),
            "imputed": Variable({"gap": len(self.matrix.gaps.step)}, kept=False),
        }

    def _probed(self, name: str, axis: str) -> Variable:
        def deviations(draws: Mapping[str, Tensor]) -> Tensor:
            return draws[name].mean((0, 1)).sqrt()

        counted = deviations if self.settings.link == "count" else None
        return Variable({axis: len(self.probes.cells.step)}, monitored=True, deviations=counted)

    @property
    def has_slow_sweeps(self) -> bool:
        return self.settings.link == "count" and float(self.values.sum()) > _LARGE_TOTAL

    @property
    def state_bytes(self) -> int:
        return 8 * sum(math.prod(axes.values()) for axes in self.axes.values())

    @property
    def working_bytes(self) -> int:
        steps, cells = self.matrix.shape[1], len(self.matrix.cells.step)
        lists = self.seen, self.missing, self.gaps
        distinct = max(len(listed.positions[0]) if listed.positions else 0 for listed in lists)
        rows = sum(self.modes.sizes) + distinct
        per_component = 6 * rows + (26 if self.settings.seasons else 20) * steps + 8 * self.rank
        per_cell = (3 if self.settings.link == "count" and not self.bursts else 12) * cells
        numbers = per_component * self.rank + per_cell + 5 * len(self.matrix.gaps.step)
        if not self.fused:
            numbers = 2 * numbers + 8 * min(WEIGHTS_AT_ONCE, cells * self.rank)
        return 8 * numbers

    @cached_property
    def _low_rank(self) -> tuple[Tensor, Tensor] | None:
        plain = self.settings.link == "count" and not self.settings.seasons
        return starts.low_rank_start(self.matrix, self.rank) if plain else None

    def start(self, chains: int, rng: Rng) -> Parameters:
        """A state of the data's scale. A draw from the vague prior could be far from it."""
        steps, rank, values = self.matrix.shape[1], self.rank, self.values
        settings, observed = self.settings, self.matrix.observed_steps.sum()
        if self.last:
            last = own_chains(self.last, chains, rng)
            state = starts.lengthened(last, steps, settings.stationary)
            least = self.bursts.least if self.bursts else 0 * state.dispersion
            return state._replace(dispersion=state.dispersion.maximum(least))

        def ones(*shape: int) -> Tensor:
            return values.new_ones(chains, *shape)

        link_rate = values.new_ones(())
        if settings.link == "real":
            link_rate = _link_rate_by_moments(values, self.matrix.cells.feature)
        total = (link_rate * values.sum()).clamp(min=1) / observed
        centres = self.profiles.centres[None, :, None]
        usual = profiles.effects(centres, self.periods, 0, steps)[0, :, 0]
        half = (starts.relative_totals(self.matrix, values) / usual).sqrt()
        loadings = [draws.dirichlet_columns_(ones(size, rank), rng) for size in self.modes.sizes]
        fields = {
            "loadings": torch.cat(loadings, 1),
            "profiles": ones(1, rank) * centres,
            "factors": draws.gamma(ones(steps, rank), 1.0, rng) * half[:, None],
            "transition": (ones(rank, rank) / rank + torch.eye(rank, device=values.device)) / 2,
            "weights": ones(rank),
            "scale": ones(1 if settings.stationary else steps) * total / rank,
            "persistence": ones(1),
            "weight_rate": ones(1),
            "link_rate": ones(1) * link_rate,
        }
        if self.has_shocks:
            fields["shocks"] = ones(steps) * half
            fields |= {"shock_sd": ones(1) / 10, "shock_memory": ones(1) / 2}
        if settings.reverting:
            fields["retention"] = ones(1) * 0.9
        if self.bursts:
            cells = observed * self.modes.inner
            fields["dispersion"] = ones(1) * self.bursts.first_dispersion(cells)
        if self._low_rank:
            fields = starts.alive_from(self._low_rank, fields)
            if settings.concentration is None:
                fields["concentration"] = ones(1) * self._low_rank[1].mean().round().clamp(min=1)
        state = with_plain_defaults(fields, self.modes.sizes[0])
        return self._with_seasons_found(state, rng) if settings.seasons else state

    def _with_seasons_found(self, state: Parameters, rng: Rng) -> Parameters:
        """Free factors would take up the seasons before the profiles can, and keep them for long.

        So the first sweeps give each component one factor for all steps.
        """
        state = state._replace(factors=state.factors[:, :1].expand_as(state.factors).contiguous())
        for _ in range(_SEASON_SWEEPS):
            state, tally = self._allocate(state, rng)
            state, shares = self._sample_loadings(state, tally.by_feature, rng)
            expected = (self._totals(state)[:, None] * shares).clamp(min=MIN_POSITIVE)
            growth = (tally.by_step.sum(1, keepdim=True) + 1) / (expected + 1)
            state = state._replace(factors=state.factors * growth)
            state, _ = self._sample_profiles(state, tally.by_step, shares, rng)
        return state

    @torch.inference_mode()  # which spares each small operation a third of its time
    def sweep(self, state: Parameters, rng: Rng) -> Parameters:
        """Π and Θ are integrated out from the backward pass on, so the order is fixed."""
        state, tally = self._allocate(state, rng)
        state, shares = self._sample_loadings(state, tally.by_feature, rng)
        if self.settings.seasons:
            state, shares = self._sample_profiles(state, tally.by_step, shares, rng)
        state = self._sample_scale(state, tally.by_step, shares, rng)
        state, messages = self._pass_backward(state, tally.by_step, shares, rng)
        state, logs = self._sample_dynamics(state, messages, rng)
        if self.has_shocks:
            state, logs = shocks.rescale_with_factors(state, logs, self.concentration, rng)
        return rescale(state, logs, self.settings, rng)

    def _allocate(self, state: Parameters, rng: Rng) -> tuple[Parameters, Tally]:
        """Draw the latent counts with what links them to y, and share all out."""
        seen, missing, counts = self.seen, self.missing, self.values
        unseen = self.rates(missing, state) if len(missing.cells.step) else None
        if self.bursts:
            rates = self.rates(self.repeated, state)
            first = self.modes.split(state.loadings)[0]
            totals = (first * self._totals(state)[:, None]).contiguous().sum(2)
            if unseen is not None:
                totals = (totals - self.missing_sums(unseen)).clamp(min=0)
            dispersion = self.bursts.sample_dispersion(state.dispersion, rates, totals, rng)
            counts = self.bursts.sample_counts(dispersion, rates, rng)
            state = state._replace(dispersion=dispersion)
        elif self.settings.link != "count":
            counts = self.link.latent(counts, self.rates(seen, state), state.link_rate, rng)
        # With no positive value, c would keep a prior under which 1/c has no mean.
        if self.settings.link == "real" and len(seen.cells.step):
            strength = self.settings.hyperprior_strength
            link_rate = conditionals.sample_link_rate(counts, self.values, strength, rng)
            state = state._replace(link_rate=link_rate)
        tally = Tally(*(part.new_zeros(part.shape) for part in (state.loadings, state.factors)))
        if unseen is not None:
            exposure = bursts.bursts_per_count(state.dispersion)[:, missing.owners.feature]
            self._share_out(missing, draws.poisson(unseen * exposure, rng), state, tally, rng)
        self._share_out(seen, counts, state, tally, rng)
        return state, tally

    def _share_out(
        self, listed: Listed, counts: Tensor, state: Parameters, tally: Tally, rng: Rng
    ) -> None:
        rows = products(state.loadings, listed.positions)
        own = tally._replace(by_feature=torch.zeros_like(rows)) if listed.positions else tally
        allocate(listed.cells, counts, rows, state.factors * self.effects(state), own, rng)
        for positions in listed.positions:  # sums of whole numbers, so their order does not matter
            tally.by_feature.index_add_(1, positions, own.by_feature)

    def _sample_loadings(
        self, state: Parameters, counts: Tensor, rng: Rng
    ) -> tuple[Parameters, Tensor]:
        """Also returns the latent counts [chain, 1, component] that one unit of a factor makes.

        Every other mode's loadings sum to one, so only the first mode meets unequal exposures.
        """
        drawn, shares = list[Tensor](), torch.ones_like(state.weights)
        by_mode = zip(self.modes.split(counts), self.modes.split(state.loadings), strict=True)
        for part, old in by_mode:
            own, prior = part.contiguous(), loading_prior(self.settings, part.shape[1])
            if drawn or not self.bursts:
                drawn.append(conditionals.sample_loadings(own, prior, rng))
                continue
            each, totals = bursts.bursts_per_count(state.dispersion), self._totals(state)[:, None]
            exposure = each[..., None] * totals
            drawn.append(bursts.sample_exposed_columns(own, old, exposure, prior, rng))
            shares = bursts.exposed_shares(drawn[0], each)
        loadings = torch.cat(drawn, 1) if drawn[1:] else drawn[0]
        return state._replace(loadings=loadings), shares[:, None]

    def _sample_profiles(
        self, state: Parameters, counts: Tensor, shares: Tensor, rng: Rng
    ) -> tuple[Parameters, Tensor]:
        """Also returns the shares with the seasons in them, as [chain, time, component]."""
        scales = self._scales(state) * self.matrix.observed_steps[:, None]
        exposure = scales * state.factors * shares
        state = state._replace(profiles=self.profiles.sample(state.profiles, counts, exposure, rng))
        return state, shares * self.effects(state)

    def _sample_scale(
        self, state: Parameters, counts: Tensor, shares: Tensor, rng: Rng
    ) -> Parameters:
        settings, strength = self.settings, self.settings.hyperprior_strength
        exposure = (state.factors * shares).sum(2) * self.matrix.observed_steps
        totals = counts.sum(2)
        if self.has_shocks:
            state = shocks.sample_shocks(totals, exposure, state, strength, rng)
        exposure = exposure * state.shocks
        scale = conditionals.sample_scale(totals, exposure, settings.stationary, strength, rng)
        return state._replace(scale=scale)

    def _pass_backward(
        self, state: Parameters, counts: Tensor, shares: Tensor, rng: Rng
    ) -> tuple[Parameters, Messages]:
        """A missing step has no exposure, which integrates its counts out. λ moves here too."""
        concentration, largest = self.concentration, shares.amax(2)
        scale = state.scale * state.shocks * self.matrix.observed_steps
        if self.bursts or self.settings.seasons:
            # The pass needs one exposure for all components, so the others' is topped up.
            lacking = scale[..., None] * state.factors * (largest[..., None] - shares)
            counts += draws.poisson(lacking, rng)
        last_exposure = torch.zeros_like(scale[:, 0])
        if self.settings.steady_state:
            last_exposure = conditionals.steady_exposure(state.scale[:, 0] / concentration)
            beyond = concentration * last_exposure[:, None] * state.retention * state.factors[:, -1]
            counts[:, -1] += draws.poisson(beyond, rng)
        exposure, dynamics = scale * largest / concentration, state.dynamics(concentration)
        messages = backward_pass(counts, exposure, last_exposure, state.factors, dynamics, rng)
        if self.settings.reverting:
            return move_retention(state, messages, exposure, concentration, rng)
        return state, messages

    def _sample_dynamics(
        self, state: Parameters, messages: Messages, rng: Rng
    ) -> tuple[Parameters, Tensor]:
        """Also returns ln Θ."""
        mass, strength = self.settings.mass, self.settings.hyperprior_strength
        evidence = conditionals.sample_evidence(messages, state, self.concentration, rng)
        persistence = conditionals.sample_persistence(evidence, state.weights, strength, rng)
        state = state._replace(persistence=persistence)
        weights = conditionals.sample_weights(evidence, state, mass, rng)
        state = state._replace(weights=weights)
        if self.settings.concentration is None:
            concentration = conditionals.sample_concentration(evidence, state, strength, rng)
            state = state._replace(concentration=concentration)
        transition = conditionals.sample_transition(messages.transitions, weights, persistence, rng)
        weight_rate = conditionals.sample_weight_rate(weights, mass, strength, rng)
        state = state._replace(transition=transition, weight_rate=weight_rate)
        factors, logs = conditionals.sample_factors(messages, state, self.concentration, rng)
        return state._replace(factors=factors), logs

    def report(self, state: Parameters) -> dict[str, Tensor]:
        return state.shown(self.axes) | {
            "time_courses": self._scaled_factors(state) / state.link_rate[..., None],
            "log_likelihood": self._log_likelihood(state),
            "effective_rank": effective_rank(self._totals(state)),
            "fitted": self._means(self.probes, state),
            "predicted": self._means(self.ahead, self._next(state)),
            "imputed": self._means(self.gaps, state),
        }


def _link_rate_by_moments(values: Tensor, feature: Tensor) -> Tensor:
    """A value of mean one has the variance 2 / c, which successive ones of a series estimate."""
    squares = (values[0].diff().square() * (feature.diff() == 0)).mean()
    return (4 / squares).nan_to_num(1).clamp(1, 1e4)
