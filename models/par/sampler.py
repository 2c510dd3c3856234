"""A Metropolis sampler around the Laplace approximation. Its work is one matrix product."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.sampler import Variable
from gputensor.models.par.design import Settings, named, parameter_axes
from gputensor.models.par.laplace import Laplace, Regression, saturated

# Of the t law that proposes. Where counts are few, the posterior's tails are heavier than normal.
_DOF = 8.0


class Position(NamedTuple):
    noise: Tensor  # [chain, series, regressor]: in the units of the approximation
    log_weight: Tensor  # [chain, series]: ln of the posterior over the t density


class PARSampler:
    def __init__(
        self, settings: Settings, regression: Regression, laplace: Laplace, data: dict[str, Tensor]
    ) -> None:
        self.settings = settings
        self.regression = regression
        self.laplace = laplace
        self.data = data
        series, rows, count = regression.x.shape
        self.variables = {
            name: Variable(axes, monitored=name == "intercept")
            for name, axes in parameter_axes(settings, series).items()
        } | {"log_likelihood": Variable({"series": series}, monitored=True)}
        self.state_bytes = 8 * series * (count + 1)
        self.working_bytes = 56 * series * (rows + count)
        self.dof, self.saturated = _DOF + laplace.active.sum(1).double(), saturated(regression)

    def coefficients(self, noise: Tensor) -> Tensor:
        """[series, chain, regressor]"""
        return self.laplace.mode[:, None] + noise.transpose(0, 1) @ self.laplace.root.mT

    def _at(self, noise: Tensor) -> Position:
        noise = noise * self.laplace.active
        log_t = -self.dof / 2 * (noise.square().sum(-1) / _DOF).log1p()
        return Position(noise, self.regression.log_posterior(self.coefficients(noise)).T - log_t)

    def start(self, chains: int, rng: Rng) -> Position:
        return self._at(draws.normal(self.laplace.mode.expand(chains, -1, -1), rng))

    def sweep(self, state: Position, rng: Rng) -> Position:
        """The proposal leaves the t law invariant: it turns towards a fresh draw by a random angle.

        Half of the angles are right ones, which forget the state; the small ones serve where the
        approximation is poor.
        """
        squares = state.noise.square().sum(-1)
        scale = ((_DOF + squares) / draws.gamma(self.dof.expand_as(squares) / 2, 0.5, rng)).sqrt()
        sine = (2 * draws.uniform(squares, rng)).clamp(max=1).square()[..., None]
        fresh = scale[..., None] * draws.normal(state.noise, rng)
        proposal = self._at((1 - sine.square()).sqrt() * state.noise + sine * fresh)
        accepted = draws.uniform(squares, rng).log() <= proposal.log_weight - state.log_weight
        return Position(
            torch.where(accepted[..., None], proposal.noise, state.noise),
            torch.where(accepted, proposal.log_weight, state.log_weight),
        )

    def report(self, state: Position) -> dict[str, Tensor]:
        coefficients = self.coefficients(state.noise)
        log_likelihood = self.regression.log_odds(coefficients).T + self.saturated
        parameters = named(self.settings, coefficients.transpose(0, 1).contiguous())
        return parameters | {"log_likelihood": log_likelihood}
