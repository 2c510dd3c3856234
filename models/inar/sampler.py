"""The Gibbs sampler, in the form that the chain runner takes."""

import math

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import (
    Chain,
    Prior,
    innovations,
    is_modelled,
    step_rates,
    sweep_inar,
)
from gputensor.kernels.inar.maturation import definition as maturation
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up, count_disagreements
from gputensor.models.chains.sampler import RepeatingSampler, Variable
from gputensor.models.inar.data import find_steps
from gputensor.models.inputs.observations import interpolated

_FIRST_CLUSTERS = 4


class INARSampler(RepeatingSampler):
    """clustered: whether the rates follow the urn. paired: whether to keep the dissimilarities."""

    def __init__(
        self, y: Tensor, prior: Prior, *, clustered: bool, paired: bool = False, fused: bool
    ) -> None:
        self.y, self.prior, self.clustered, self.fused = y, prior, clustered, fused
        (series, times), self.order = y.shape, len(prior.thinning)
        self.steps = find_steps(y, self.order)
        self.modelled = is_modelled(self.steps)
        self.places = int(self.modelled.sum(1).max()) if clustered else 1
        self.data = {"y": y} | prior._asdict()
        each, by_step = {"series": series}, {"series": series, "time": times}
        self.variables = {
            "thinning": Variable(each | {"lag": self.order}, monitored=True),
            "rate": Variable(each, monitored=True),
            "counts": Variable(by_step, kept=False),
        }
        if clustered:
            self.variables["clusters"] = Variable(each, monitored=True)
            self.variables["rates"] = Variable(by_step, kept=False)
        if paired:
            self.variables["dissimilarity"] = Variable(
                by_step | {"other": times}, False, pooled=True
            )
        self.state_bytes = series * (
            4 * times * (self.order + 2) + 12 * self.places + 8 * self.order
        )
        per_step = 8 + 3 * self.order + (0 if fused else 5 * maturation.WIDTH + 8 * self.order)
        self.working_bytes = 8 * series * times * per_step

    def _regressed_thinning(self, y: Tensor, earlier: Tensor) -> Tensor:
        """[series, lag]: the least-squares coefficients, brought into the prior's support."""
        modelled = self.modelled[..., None]
        columns = torch.cat([earlier, y[..., None]], 2) * modelled
        centred = (columns - columns.sum(1, True) / modelled.sum(1, True)) * modelled
        products = centred.mT @ centred
        ridge = (1 + 1e-9 * products[:, :1, :1]) * torch.eye(self.order, device=y.device)
        slopes = torch.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1]).clamp(
            min=0.01
        )
        return slopes / (slopes.sum(1, keepdim=True) / 0.95).clamp(min=1)

    def start(self, chains: int, rng: Rng) -> Chain:
        """Near the least-squares fit, with the innovations in a few clusters by size."""
        # From far off, a missing count would never move.
        y, modelled = interpolated(self.y).round(), self.modelled
        earlier = torch.stack([y.roll(lag, 1) for lag in range(1, self.order + 1)], 2)
        thinning = self._regressed_thinning(y, earlier).expand(chains, -1, -1)
        thinning = (thinning * (1 - draws.uniform(thinning, rng) / 3)).contiguous()
        expected = thinning[:, :, None] * earlier
        matured = expected * (y[..., None] / (expected.sum(3, True) + 1)).clamp(max=1)
        counts = y.int().repeat(chains, 1, 1)
        state = Chain(counts, (matured * modelled[..., None]).int(), thinning, None, None, None)
        z = innovations(state, modelled)
        ranks = z.where(modelled, math.inf).argsort(dim=2, stable=True).argsort(2)
        labels = (
            ranks * min(_FIRST_CLUSTERS, self.places) // modelled.sum(1, True) * modelled
        ).int()
        sizes = add_up(labels, modelled, self.places)
        rates = (add_up(labels, z, self.places) + 0.5) / sizes.clamp(min=1)
        return state._replace(labels=labels, rates=rates, sizes=sizes.int())

    def sweep(self, state: Chain, rng: Rng, sweeps: int = 1) -> Chain:
        return sweep_inar(self.steps, self.prior, state, rng, sweeps)

    def report(self, state: Chain) -> dict[str, Tensor]:
        reported = {
            "thinning": state.thinning,
            "rate": (state.rates * state.sizes).sum(2) / self.modelled.sum(1),
            "counts": state.counts.where(self.steps.missing, self.y),
        }
        if self.clustered:
            reported["clusters"] = (state.sizes > 0).sum(2).double()
            reported["rates"] = step_rates(state).where(self.modelled, math.nan)
        if "dissimilarity" in self.variables:
            reported["dissimilarity"] = count_disagreements(state.labels, fused=self.fused)
        return reported
