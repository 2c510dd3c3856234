"""The Gibbs sampler, in the form that the chain runner takes."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.inar.dispersed.definition import DispersedChain, sweep_dispersed
from gputensor.kernels.inar.gibbs import definition as gibbs
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, innovations
from gputensor.kernels.inar.maturation import definition as maturation
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION, least_dispersion
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up, count_disagreements
from gputensor.models.chains.sampler import RepeatingSampler, State, Variable
from gputensor.models.chains.updates import own_chains
from gputensor.models.inar.data import find_steps
from gputensor.models.inar.settings import UrnSettings
from gputensor.models.inputs.observations import interpolated
from gputensor.models.storage.schema import Schema

PRIOR = Schema(Prior, "thinning shape rate discount concentration")
_FIRST_CLUSTERS, _KEPT_CLUSTERS = 4, 8


def largest_clusters(sizes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Their sizes and positions. A GPU would order equal ones otherwise, and make other draws."""
    largest, positions = sizes.cpu().topk(count)
    return largest.to(sizes.device), positions.to(sizes.device)


def _likeliest_clusters(z: Tensor, rates: Tensor, sizes: Tensor) -> Tensor:
    """[chain, series, time]: among the largest clusters, numbered by size."""
    sizes, positions = largest_clusters(sizes, min(_KEPT_CLUSTERS, sizes.shape[2]))
    rates = rates.gather(2, positions)[:, :, None]
    return (z[..., None] * rates.log() - rates + sizes[:, :, None].double().log()).argmax(3)


class INARSampler(RepeatingSampler):
    """clustered: whether the rates follow the urn. paired: whether to keep the dissimilarities."""

    state_schema: Schema[Any] = Schema(Chain, "counts maturations thinning labels rates sizes")
    last: Mapping[str, Tensor] | None = None  # the states from which the chains go on, if any

    def __init__(
        self, y: Tensor, prior: Prior, *, clustered: bool, paired: bool = False, fused: bool
    ) -> None:
        self.y, self.prior, self.clustered, self.fused = y, prior, clustered, fused
        (series, times), self.order = y.shape, len(prior.thinning)
        self.steps = find_steps(y, self.order)
        self.modelled = gibbs.is_modelled(self.steps)
        self.positions = int(self.modelled.sum(1).max()) if clustered else 1
        self.data = {"y": y} | PRIOR.encode(prior)
        each, by_step = {"series": series}, {"series": series, "time": times}
        self.variables = {
            "thinning": Variable(each | {"lag": self.order}, monitored=True),
            "rate": Variable(each, monitored=True),
            "counts": Variable(by_step, kept=False),
        }
        if clustered:
            self.variables["clusters"] = Variable(each, monitored=True)
            self.variables["next_rate"] = Variable(each, kept=False, added=True)
            self.variables["rates"] = Variable(by_step, kept=False)
        if paired:
            by_pair = by_step | {"other": times}
            self.variables["dissimilarity"] = Variable(by_pair, kept=False, pooled=True)
        per_series = 4 * times * (self.order + 2) + 12 * self.positions + 8 * self.order
        self.state_bytes = series * per_series
        per_step = 8 + 3 * self.order + (0 if fused else 5 * maturation.WIDTH + 8 * self.order)
        self.working_bytes = 8 * series * times * per_step

    def _regressed_thinning(self, y: Tensor, earlier: Tensor) -> Tensor:
        """[series, lag]: the least-squares coefficients, brought into the prior's support."""
        modelled = self.modelled[..., None]
        columns = torch.cat([earlier, y[..., None]], 2) * modelled
        centred = (columns - columns.sum(1, True) / modelled.sum(1, True)) * modelled
        products = centred.mT @ centred
        ridge = (1 + 1e-9 * products[:, :1, :1]) * torch.eye(self.order, device=y.device)
        slopes = torch.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1])
        slopes = slopes.clamp(min=0.01)
        return slopes / (slopes.sum(1, keepdim=True) / 0.95).clamp(min=1)

    def start(self, chains: int, rng: Rng) -> State:
        """Near the least-squares fit, with the innovations in a few clusters by size."""
        # From far off, a missing count would never move.
        y, modelled = interpolated(self.y).round(), self.modelled
        earlier = torch.stack([y.roll(lag, 1) for lag in range(1, self.order + 1)], 2)
        thinning = self._regressed_thinning(y, earlier).expand(chains, -1, -1)
        thinning = thinning * (1 - draws.uniform(thinning, rng) / 3)
        last = own_chains(self.last or {}, chains, rng)
        thinning = last.get("thinning", thinning).clone(memory_format=torch.contiguous_format)
        expected = thinning[:, :, None] * earlier
        matured = expected * (y[..., None] / (expected.sum(3, True) + 1)).clamp(max=1)
        counts = y.int().repeat(chains, 1, 1)
        state = Chain(counts, (matured * modelled[..., None]).int(), thinning, None, None, None)
        z = innovations(state, modelled)
        ranks = z.where(modelled, math.inf).argsort(dim=2, stable=True).argsort(2)
        clusters = min(_FIRST_CLUSTERS, self.positions)
        labels = (ranks * clusters // modelled.sum(1, True) * modelled).int()
        if last and self.clustered:
            labels = (_likeliest_clusters(z, last["rates"], last["sizes"]) * modelled).int()
        sizes = add_up(labels, modelled, self.positions)
        rates = (add_up(labels, z, self.positions) + 0.5) / sizes.clamp(min=1)
        return state._replace(labels=labels, rates=rates, sizes=sizes.int())

    def sweep(self, state: State, rng: Rng, sweeps: int = 1) -> State:
        return gibbs.sweep_inar(self.steps, self.prior, state, rng, sweeps)

    def _next_rate(self, state: Chain, clusters: Tensor) -> Tensor:
        """The mean of the rate that the urn gives a further step."""
        _, shape, rate, discount, concentration = self.prior
        known = ((state.sizes - discount[:, None]).clamp(min=0) * state.rates).sum(2)
        new = (concentration + discount * clusters) * shape / rate
        return (known + new) / (concentration + self.modelled.sum(1))

    def report(self, state: State) -> dict[str, Tensor]:
        reported = {
            "thinning": state.thinning,
            "rate": (state.rates * state.sizes).sum(2) / self.modelled.sum(1),
            "counts": state.counts.where(self.steps.missing, self.y),
        }
        if self.clustered:
            reported["clusters"] = (state.sizes > 0).sum(2).double()
            reported["next_rate"] = self._next_rate(state, reported["clusters"])
            reported["rates"] = gibbs.step_rates(state).where(self.modelled, math.nan)
        if "dissimilarity" in self.variables:
            reported["dissimilarity"] = count_disagreements(state.labels, fused=self.fused)
        return reported


class DispersedSampler(INARSampler):
    """With negative binomial innovations."""

    state_schema = Schema(DispersedChain, "counts maturations thinning rates dispersion")

    def __init__(self, y: Tensor, prior: Prior, *, fused: bool) -> None:
        super().__init__(y, prior, clustered=False, fused=fused)
        self.least = least_dispersion(y.nanmean(1))
        each = {"series": len(y)}
        # Near Poisson's, d ranges over orders of magnitude to no effect. The variance does not.
        self.variables["dispersion"] = Variable(each, monitored=True, decisive=False)
        self.variables["innovation_variance"] = Variable(each, monitored=True)

    def start(self, chains: int, rng: Rng) -> DispersedChain:
        plain = super().start(chains, rng)
        errors = (innovations(plain, self.modelled) / plain.rates - 1) * self.modelled
        excess = errors.square().sum(2, True) / self.modelled.sum(1, True) - 1 / plain.rates
        last = own_chains(self.last or {}, chains, rng)
        dispersion = last.get("dispersion", excess).clamp(max=MAX_DISPERSION)
        dispersion = dispersion.maximum(self.least[:, None]).contiguous()
        counts, maturations, thinning = plain.counts, plain.maturations, plain.thinning
        return DispersedChain(counts, maturations, thinning, plain.rates, dispersion)

    def sweep(self, state: DispersedChain, rng: Rng, sweeps: int = 1) -> DispersedChain:
        return sweep_dispersed(self.steps, self.prior, self.least, state, rng, sweeps)

    def report(self, state: DispersedChain) -> dict[str, Tensor]:
        return {
            "thinning": state.thinning,
            "rate": state.rates[..., 0],
            "counts": state.counts.where(self.steps.missing, self.y),
            "dispersion": state.dispersion[..., 0],
            "innovation_variance": (state.rates * (1 + state.rates * state.dispersion))[..., 0],
        }


def _is_dispersed(model: object) -> bool:
    return getattr(model, "likelihood", "poisson") != "poisson"


def kernels_for(model: object) -> tuple[str, ...]:
    """The fused operations of its sampler."""
    if _is_dispersed(model):
        return ("dispersed_sweep",)
    return ("inar_sweep", "disagreements") if isinstance(model, UrnSettings) else ("inar_sweep",)


def sampler_for(
    model: object, y: Tensor, prior: Prior, *, paired: bool = False, fused: bool
) -> INARSampler:
    if _is_dispersed(model):
        return DispersedSampler(y, prior, fused=fused)
    clustered = isinstance(model, UrnSettings)
    return INARSampler(y, prior, clustered=clustered, paired=paired, fused=fused)
