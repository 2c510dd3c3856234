"""A Metropolis sampler around the Laplace approximation. Its work is one matrix product."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION
from gputensor.kernels.random.metropolis import random_steps
from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.sampler import Variable
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.lagged import complete_rows
from gputensor.models.par import design
from gputensor.models.par.design import Settings
from gputensor.models.par.laplace import (
    LAPLACE,
    Laplace,
    Regression,
    approximate,
    dispersion_floor,
    likeliest_dispersion,
    saturated,
)
from gputensor.models.storage.schema import Schema

# Of the t proposal. Where counts are few, the posterior's tails are heavier than normal.
_DOF = 8.0


class Position(NamedTuple):
    noise: Tensor  # [chain, series, regressor]: in the units of the approximation
    log_weight: Tensor  # [chain, series]: ln of the posterior over the t density
    dispersion: Tensor  # [chain, series]; 0 for Poisson counts

    @property
    def added(self) -> tuple[str, ...]:
        return ("dispersion",)


class PARSampler:
    state_schema = Schema(Position, "noise log_weight dispersion")

    def __init__(
        self, settings: Settings, regression: Regression, laplace: Laplace, data: dict[str, Tensor]
    ) -> None:
        self.settings = settings
        self.regression = regression
        self.laplace = laplace
        self.data = data
        series, rows, count = regression.x.shape
        each = {"series": series}
        self.variables = {
            name: Variable(axes, monitored=name == "intercept")
            for name, axes in design.parameter_axes(settings, series).items()
        } | {"log_likelihood": Variable(each, monitored=True)}
        self.dispersed = settings.likelihood != "poisson"
        self.least = dispersion_floor(regression).T
        if self.dispersed:
            self.variables["dispersion"] = Variable(each, monitored=True, decisive=False)
        self.state_bytes = 8 * series * (count + 1)
        self.working_bytes = 128 * series * (rows + count)
        self.dof = _DOF + laplace.active.sum(1).double()

    def coefficients(self, noise: Tensor) -> Tensor:
        """[series, chain, regressor]"""
        return self.laplace.mode[:, None] + noise.transpose(0, 1) @ self.laplace.root.mT

    def _with(self, dispersion: Tensor) -> Regression:
        by_series = dispersion.T.contiguous() if self.dispersed else None
        return self.regression._replace(dispersion=by_series)

    def _at(self, noise: Tensor, dispersion: Tensor) -> Position:
        noise = noise * self.laplace.active
        log_t = -self.dof / 2 * (noise.square().sum(-1) / _DOF).log1p()
        log_posterior = self._with(dispersion).log_posterior(self.coefficients(noise)).T
        return Position(noise, log_posterior - log_t, dispersion)

    def start(self, chains: int, rng: Rng) -> Position:
        noise = draws.normal(self.laplace.mode.expand(chains, -1, -1), rng)
        dispersion = torch.zeros_like(noise[..., 0])
        if self.dispersed:
            dispersion += self.data["dispersion"].T
        return self._at(noise, dispersion)

    def sweep(self, state: Position, rng: Rng) -> Position:
        state = self._move_coefficients(state, rng)
        return self._move_dispersion(state, rng) if self.dispersed else state

    def _move_dispersion(self, state: Position, rng: Rng) -> Position:
        """The prior of its log is uniform. Near Poisson's, the counts say little about that."""
        spread = (2 / self.regression.counted.sum(1)).sqrt() + 0.25
        steps, threshold = random_steps(spread.expand_as(state.dispersion), rng)
        moved = state.dispersion * steps.exp()
        proposal = self._at(state.noise, moved)
        gain = proposal.log_weight - state.log_weight
        gain += (saturated(self._with(moved)) - saturated(self._with(state.dispersion))).T
        accepted = (threshold < gain) & (moved >= self.least) & (moved <= MAX_DISPERSION)
        return state._replace(
            log_weight=proposal.log_weight.where(accepted, state.log_weight),
            dispersion=moved.where(accepted, state.dispersion),
        )

    def _move_coefficients(self, state: Position, rng: Rng) -> Position:
        """The proposal keeps the t distribution: it turns towards a fresh draw by a random angle.

        Half of the angles are right ones, which forget the state; the small ones serve where the
        approximation is poor.
        """
        squares = state.noise.square().sum(-1)
        scale = ((_DOF + squares) / draws.gamma(self.dof.expand_as(squares) / 2, 0.5, rng)).sqrt()
        sine = (2 * draws.uniform(squares, rng)).clamp(max=1).square()[..., None]
        fresh = scale[..., None] * draws.normal(state.noise, rng)
        turned = (1 - sine.square()).sqrt() * state.noise + sine * fresh
        proposal = self._at(turned, state.dispersion)
        accepted = draws.uniform(squares, rng).log() <= proposal.log_weight - state.log_weight
        return Position(
            torch.where(accepted[..., None], proposal.noise, state.noise),
            torch.where(accepted, proposal.log_weight, state.log_weight),
            state.dispersion,
        )

    def report(self, state: Position) -> dict[str, Tensor]:
        coefficients = self.coefficients(state.noise)
        regression = self._with(state.dispersion)
        log_likelihood = (regression.log_odds(coefficients) + saturated(regression)).T
        parameters = design.named(self.settings, coefficients.transpose(0, 1).contiguous())
        reported = parameters | {"log_likelihood": log_likelihood, "dispersion": state.dispersion}
        return {name: reported[name] for name in self.variables}


def regressor_count(settings: Settings, series: int) -> int:
    shapes = design.parameter_axes(settings, series).values()
    return sum(math.prod(axes.values()) for axes in shapes) // series


def regression_of(settings: Settings, y: Tensor, complete: Tensor) -> Regression:
    y, lags = y.nan_to_num(), design.longest_lag(settings)
    x = design.regressors(settings, y[:, :-1].unfold(1, lags, 1))
    precision = design.prior_deviations(settings, x.shape[2], y.device) ** -2
    return Regression(x, y[:, lags:], complete[:, lags:].double(), precision)


def prepare(settings: Settings, y: Tensor) -> PARSampler:
    """From the counts to the sampler: the rows, the orders, and the approximation at the mode."""
    lags = design.longest_lag(settings)
    others = {"none": 0, "last": 1, "lags": lags}[settings.others]
    complete = complete_rows(y, lags, others, "order" if settings.order else "max_lag")
    orders = torch.arange(settings.order or 1, lags + 1, device=y.device)
    count = regressor_count(settings, len(y))
    size = 8 * count * (y.shape[1] + count) * (3 * len(y) + 4 * len(orders))
    needs = {"the regressors: use fewer lags or series, or others='none'": size}
    require_memory("this run", needs, y.device)
    regression = regression_of(settings, y, complete)
    least = design.least_orders(settings, len(y), y.device)
    data = {"y": y, "complete": complete}
    if settings.likelihood != "poisson":
        data["dispersion"] = likeliest_dispersion(regression, least <= lags)
    regression = regression._replace(dispersion=data.get("dispersion"))
    laplace = approximate(regression, least, orders, settings.criterion)
    return PARSampler(settings, regression, laplace, data | LAPLACE.encode(laplace))
