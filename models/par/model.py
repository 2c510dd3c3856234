"""The Bayesian Poisson autoregression, as users see it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, Unpack

import torch
from torch import Tensor

from gputensor.kernels.random import draws as random
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.chains.fit import restored
from gputensor.models.chains.request import Request, SamplerOptions, with_sampler_options
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.lagged import MAX_COUNT, read_counts
from gputensor.models.inputs.likelihood import accepting_likelihood
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.simulation import Simulation, given_sizes, read_given
from gputensor.models.inputs.traits import OwnModel, Traits, sampler_traits
from gputensor.models.par import design
from gputensor.models.par.fit import PARFit
from gputensor.models.par.laplace import LAPLACE
from gputensor.models.par.sampler import PARSampler, prepare, regression_of, regressor_count
from gputensor.models.storage.file_format import unprefixed


@accepting_likelihood
@dataclass(frozen=True, kw_only=True)
class PAR(design.Settings, OwnModel):
    """A Poisson autoregression, in which the log of the mean is linear in the logs of the lags.

    The count yₜ has the mean λₜ, with ln λₜ = β₀ + Σᵢ βᵢ ln(yₜ₋ᵢ + 1). `fit` samples the posterior.

    order: the number of lags. Default: for each series, the best by `criterion` from 1 to
        `max_lag`.
    others: what a series takes from the others: "none"; "lags", as from itself; or "last", their
        last counts without a logarithm.
    likelihood, or kernel: of a count given its mean. The negative binomial learns its dispersion.
    intercept_sd, coefficient_sd: of the normal priors, whose mean is zero.
    """

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The Poisson likelihood and the vague priors of the BTF paper's experiments."""
        priors: dict[str, Any] = {"intercept_sd": 1000.0, "coefficient_sd": 100.0}
        return cls(**{"kernel": "poisson"} | priors | settings)

    @with_model_help
    @with_sampler_options
    def fit(
        self,
        y: Any,
        *,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 200,
        thin: int = 4,
        **run: Unpack[SamplerOptions],
    ) -> PARFit:
        """Choose each series' order, sample the posterior, and return a `PARFit`."""
        request = Request(y, chains, warmup, draws, thin, run)
        return request.sample(PARFit, self, prepare(self, read_counts(y, request.options)))

    def simulate(
        self,
        series: int,
        steps: int,
        *,
        samples: int = 1,
        given: Mapping[str, Any] | None = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
    ) -> Simulation:
        """Draw parameters from the prior, and y [sample, series, time] from them, after zeros.

        given: parameters to hold fixed, by their names in a fit's `draws`. The counts are
            Poisson unless it has a `dispersion`.
        """
        options = RunOptions.resolve(None, device, dtype, backend, seed)
        series, steps = whole_number("series", series), whole_number("steps", steps)
        samples, count = whole_number("samples", samples), regressor_count(self, series)
        size = 32 * samples * series * (steps + count)
        needs = {"y and its parameters: use fewer samples, series or steps": size}
        require_memory("this simulation", needs, options.device)
        rng = options.rng(options.seed_for(None))
        deviations = design.prior_deviations(self, count, options.device)
        coefficients = deviations * random.normal(deviations.expand(samples, series, -1), rng)
        parameters, axes = design.named(self, coefficients), design.parameter_axes(self, series)
        allowed = axes | {"dispersion": {"series": series}}
        fixed = read_given(given, allowed, samples, options.device)
        for name in fixed.keys() & axes:
            parameters[name].copy_(fixed[name])
        sizes, lags = given_sizes(fixed), design.longest_lag(self)
        coefficients *= design.least_orders(self, series, options.device) <= lags
        unknown = deviations.new_full((series, lags + steps), math.nan)
        unknown[:, :lags] = 0
        ceiling = deviations.new_full((series,), MAX_COUNT / 2)
        y = design.fill_forward(self, coefficients.transpose(0, 1), sizes, unknown, ceiling, rng)
        return Simulation(y[..., -steps:].transpose(0, 1), parameters).to(options.dtype)

    @property
    def _traits(self) -> Traits:
        return sampler_traits("count", self._restore)

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> PARFit:
        data = unprefixed("data", tensors)
        laplace = LAPLACE.decode(data)
        sampler = PARSampler(self, regression_of(self, data["y"], data["complete"]), laplace, data)
        return restored(PARFit, self, options, sampler, (header, tensors))
