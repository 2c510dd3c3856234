"""INAR as users see it, and what PY-INAR shares with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior, Steps
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.chains.fit import restored
from gputensor.models.chains.request import Request, SamplerOptions, with_sampler_options
from gputensor.models.execution.memory import require_memory
from gputensor.models.inar import simulation
from gputensor.models.inar.data import find_steps, note_gaps, read_series
from gputensor.models.inar.fit import INARFit
from gputensor.models.inar.sampler import PRIOR, kernels_for, sampler_for
from gputensor.models.inar.settings import Settings, UrnSettings
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.lagged import mean_prior
from gputensor.models.inputs.likelihood import (
    HasLikelihood,
    Likelihood,
    accepting_likelihood,
    check_likelihood,
)
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.simulation import Simulation
from gputensor.models.inputs.traits import OwnModel, Traits, sampler_traits
from gputensor.models.storage.file_format import unprefixed

# Stands in for the prior that a fit takes from its data.
_SIMULATED_RATE_PRIOR = (1.0, 0.1)


class Autoregression(Settings, OwnModel):
    _fit_class: ClassVar[type[INARFit]]

    def _read(self, y: Any, options: RunOptions) -> tuple[Tensor, Prior]:
        """The counts, and the prior with `rate_prior` or its default as the base measure."""
        values = read_series(y, options)
        steps = find_steps(values, self.order)
        note_gaps(values, steps, self.order)
        return values, self._prior_for(values, steps)

    def _prior_for(self, y: Tensor, steps: Steps) -> Prior:
        return self._prior(mean_prior(y, self.rate_prior), steps.stop - steps.first)

    def _given_base(self, prior: Prior) -> Prior:
        return prior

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

        given: "thinning", and "rate" or for PYINAR "rates", to hold fixed. Unless the model sets
            the prior of the rates, it is Gamma(1, 0.1). INAR's innovations are Poisson unless
            it is given a `dispersion`.
        """
        options = RunOptions.resolve(None, device, dtype, backend, seed)
        series, steps = whole_number("series", series), whole_number("steps", steps)
        samples = whole_number("samples", samples)
        size = 48 * samples * series * steps
        needs = {"y and its rates: use fewer samples, series or steps": size}
        require_memory("this simulation", needs, options.device)
        ones = torch.ones(series, dtype=torch.float64, device=options.device)
        shape, rate = self.rate_prior or _SIMULATED_RATE_PRIOR
        prior = self._given_base(self._prior((shape * ones, rate * ones), ones.long() * steps))
        rng, clustered = options.rng(options.seed_for(None)), isinstance(self, UrnSettings)
        return simulation.simulate(prior, clustered, samples, steps, given, rng).to(options.dtype)

    @property
    def _traits(self) -> Traits:
        return sampler_traits("count", self._restore, *kernels_for(self))

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> INARFit:
        data, paired = unprefixed("data", tensors), "means.dissimilarity" in tensors
        prior = PRIOR.decode(data)
        sampler = sampler_for(self, data["y"], prior, paired=paired, fused=options.fused)
        sampler.data |= data
        return restored(self._fit_class, self, options, sampler, (header, tensors))


@accepting_likelihood
@dataclass(frozen=True, kw_only=True)
class INAR(Autoregression, HasLikelihood):
    """An integer autoregression, for counts with a positive autocorrelation and no season.

    Each unit of the count i steps ago survives with the probability αᵢ, and new units arrive at the
    mean rate λ. `fit` samples the posterior of each series on its own.

    order: the number of lags.
    thinning_prior: aᵢ in α ~ Dirichlet(a₁, …, aₚ; 1); one number, or one for each lag.
    rate_prior: the gamma (shape, rate) of λ. Default: exponential, with the series' mean.
    likelihood, or kernel: of the innovations. The negative binomial learns its dispersion.
    """

    kernel: Likelihood = "negative_binomial"

    _fit_class = INARFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_likelihood(self.likelihood)

    @with_model_help
    @with_sampler_options
    def fit(
        self,
        y: Any,
        *,
        chains: int = 4,
        warmup: int = 1000,
        draws: int = 200,
        thin: int = 10,
        **run: Unpack[SamplerOptions],
    ) -> INARFit:
        """Sample each series' posterior, and return an `INARFit`.

        y: [series, time], with NaN for missing; or a list of series that end together.
        """
        request = Request(y, chains, warmup, draws, thin, run)
        options = request.options
        sampler = sampler_for(self, *self._read(y, options), fused=options.fused)
        return request.sample(INARFit, self, sampler)
