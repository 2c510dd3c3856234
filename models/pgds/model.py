"""The Poisson–gamma dynamical system, as users see it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import logger
from gputensor.models.chains.fit import restored
from gputensor.models.chains.request import Request, SamplerOptions, with_sampler_options
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.models.inputs.entries import read_tensor_entries
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.likelihood import accepting_likelihood
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.simulation import Simulation
from gputensor.models.inputs.traits import OwnModel, Traits, sampler_traits
from gputensor.models.pgds.data import Data, arrange
from gputensor.models.pgds.fit import PGDSFit
from gputensor.models.pgds.links import LINKS, observe_bursts
from gputensor.models.pgds.modes import Modes
from gputensor.models.pgds.moves.profiles import effects
from gputensor.models.pgds.sampler import PGDSSampler
from gputensor.models.pgds.seasons import find_seasons
from gputensor.models.pgds.settings import PAPER, Settings, parameter_axes, periods_of, rank_for
from gputensor.models.pgds.simulation import read_parameters, sample_prior
from gputensor.models.storage.file_format import unprefixed
from gputensor.models.tensors.folds import Folding


@accepting_likelihood
@dataclass(frozen=True, kw_only=True)
class PGDS(Settings, OwnModel):
    """A Poisson–gamma dynamical system: a few components that explain many related series.

    It finds the components, learns how they feed each other from step to step, and fills gaps. The
    count of series v at step t has the mean δ Σₖ φ[v, k] θ[t, k], with the loadings φ, the factors
    θ[t] ~ Gamma(τ₀ Π θ[t − 1], τ₀) and the transition matrix Π. `fit` samples the posterior.

    In a tensor [mode, …, time], φ is the product of one loading for each mode.

    rank: K, the most components that may be used. Default: the least of 100, series and steps.
    link: "count"; "binary" for 0 and 1; or "real" for any values from 0 on.
    likelihood, or kernel: of a count given its mean. The negative binomial learns each series'
        dispersion.
    seasons: nested periods, such as (24, 7). Each component has its own profile over their phases.
        Default: those that the steps' totals clearly show. () is none.
    stationary: whether all steps share the scale δ.
    shocks: whether a shared scale is multiplied by passing shocks, which all series feel.
    reverting: whether the factors are drawn back to their own means, at a learnt pace.
    steady_state: start the backward pass from its fixed point ζ*. The posterior is the same.
    concentration: τ₀. The larger, the smoother the factors. Default: learnt.
    mass: γ₀. The larger, the more components have weight.
    loading_concentration: η₀. The smaller, the fewer series in a component. Default: 0.5 for up to
        600 series, falling to 0.1 at 3,000.
    hyperprior_strength: ε₀, the shape and rate of the priors of δ, ξ and β.
    """

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The model and the priors of the paper's experiments, changed by the settings given."""
        return cls(**PAPER | settings)

    @with_model_help
    @with_sampler_options
    def fit(
        self,
        y: Any,
        *,
        missing_steps: Iterable[int] = (),
        chains: int = 4,
        warmup: int = 1000,
        draws: int = 100,
        thin: int = 10,
        **run: Unpack[SamplerOptions],
    ) -> PGDSFit:
        """Sample the posterior in warmup + draws × thin sweeps of each chain. Returns a `PGDSFit`.

        y: [series, time] or [mode, …, time]; dense, SciPy sparse or torch sparse. NaN is missing.
        missing_steps: steps to treat as missing, though y has values there.
        effective_size: go on, in ever longer rounds, until the chains agree and the draws are worth
            so many independent ones. max_sweeps caps that; by default at 16 times the first round.
        keep: the variables whose draws are kept. Default: all but the large ones.
        snapshots: whole states kept of each chain, for forecasts. Default: about 32 in all.
        memory_budget: bytes for the work of a sweep; chains take turns in chunks that fit.
        checkpoint: a file that is written every `checkpoint_every` seconds. If it exists, the run
            goes on from it.
        """
        request = Request(y, chains, warmup, draws, thin, run)
        options = request.options
        entries = read_tensor_entries(y, self._traits.support, options)
        if self.seasons:
            Folding.checked(self.seasons, 0, entries.shape[1])
        indices = sum(entries.modes or entries.shape[:1]) + entries.shape[1]
        size = 8 * indices * rank_for(self, *entries.shape)
        needs = {"one chain's state: leave out empty series or steps, or lower the rank": size}
        require_memory("this run", needs, options.device)
        data = arrange(entries, missing_steps)
        model = self._with_seasons_of(data)
        return request.sample(PGDSFit, model, PGDSSampler(model, data, fused=options.fused))

    def _with_seasons_of(self, data: Data) -> Self:
        if self.seasons is not None or not (found := find_seasons(data)):
            return self
        logger.info("PGDS found seasons=%s in the totals; set seasons=() for none", found)
        return replace(self, seasons=found)

    def simulate(
        self,
        series: int | Sequence[int],
        steps: int,
        *,
        samples: int = 1,
        given: Mapping[str, Any] | None = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
    ) -> Simulation:
        """Draw parameters from the prior, and y [sample, series, time] from them.

        series: their number, or the sizes of a tensor's modes.
        given: parameters to hold fixed, by their names in a fit's `means`. The draws are
            of the paper's model, unless it has `dispersion`, `shocks` or `retention`.
        """
        options = RunOptions.resolve(None, device, dtype, backend, seed)
        modes = Modes(tuple(whole_number("series", size) for size in listed(series) or [0]))
        series, steps = math.prod(modes.sizes), whole_number("steps", steps)
        samples, rank = whole_number("samples", samples), rank_for(self, series, steps)
        size = 32 * samples * (series * steps + (series + steps + rank) * rank)
        needs = {"y and its parameters: use fewer samples, series or steps": size}
        require_memory("this simulation", needs, options.device)
        axes = parameter_axes(self, modes.sizes, steps)
        for name in ("shock_sd", "shock_memory"):
            axes.pop(name, None)
        fixed = read_parameters(given, axes, modes.sizes, samples, options.device)
        rng = options.rng(options.seed_for(None))
        drawn = sample_prior(self, samples, modes.sizes, steps, fixed, rng)
        courses = (drawn.scale * drawn.shocks)[..., None] * drawn.factors
        courses = courses * effects(drawn.profiles, periods_of(self), 0, steps)
        rates = modes.of_series(drawn.loadings, slice(0, series)) @ courses.mT
        if "dispersion" in fixed:
            dispersion = drawn.dispersion.repeat_interleave(modes.inner, 1)
            y = observe_bursts(rates, dispersion[..., None], rng)
        else:
            y = LINKS[self.link].observe(rates, drawn.link_rate[..., None], rng)
        unused = set(drawn.added) - {"profiles", *fixed}
        used = {name: own for name, own in axes.items() if name not in unused}
        return Simulation(y.unflatten(1, modes.sizes), drawn.shown(used)).to(options.dtype)

    @property
    def _traits(self) -> Traits:
        moves = "pgds_forward", "pgds_backward", "pgds_rescaling", "pgds_shocks", "allocate"
        draws = "pgds_weights", "cell_rates", "crt", "log_rising", "sparse_gamma", "softmax"
        return sampler_traits(LINKS[self.link].support, self._restore, *moves, *draws)

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> PGDSFit:
        data = Data.from_tensors(unprefixed("data", tensors))
        sampler = PGDSSampler(self, data, fused=options.fused)
        return restored(PGDSFit, self, options, sampler, (header, tensors))
