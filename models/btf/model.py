"""The Bayesian tensor factorisation, as users see it."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.btf import simulation, stages
from gputensor.models.btf.fit import BTFFit
from gputensor.models.btf.regression import arrange
from gputensor.models.btf.sampler import BTFSampler
from gputensor.models.btf.settings import PAPER, Settings, pretraining_steps
from gputensor.models.chains.fit import restored
from gputensor.models.chains.request import Request, SamplerOptions, with_sampler_options
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.lagged import read_counts
from gputensor.models.inputs.likelihood import accepting_likelihood
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.simulation import Simulation
from gputensor.models.inputs.traits import OwnModel, Traits, sampler_traits
from gputensor.models.storage.file_format import unprefixed


@accepting_likelihood
@dataclass(frozen=True, kw_only=True)
class BTF(Settings, OwnModel):
    """Bayesian tensor factorisation: it finds which lags matter, and assumes no form for them.

    It suits long series that switch regimes, and predicts only counts of the sizes that it has
    seen. Counts are cut into levels. Each lag's level picks one of k classes at random, and the
    classes of all lags pick the next count's rate. `fit` samples the posterior.

    max_lag: the longest lag that may matter.
    joint: whether each series may depend on the others' lags. Default: for up to 10 series, unless
        their gaps differ much.
    likelihood, or kernel: of a count given its rate. The negative binomial learns its dispersion.
    levels: how counts become levels: "quantile", "mixture", "raw", or their thresholds.
    max_levels: the most levels. Default: by the length for quantiles, and 10 for the mixture.
    pretraining: the first steps, or their share, that set the levels and are not fitted. With 0,
        all steps do both.
    ordered: whether lag selection puts only adjacent levels in one class.
    classes: k, as [lag] or [series, source series, lag], in place of lag selection.
    max_core: the bound on the number of cells, ∏ k.
    atoms: L, the most distinct rates.
    lag_penalty: how much a long lag must prove. Lower it to find long lags in short series.
    class_concentration, atom_concentration: of the priors of a level's classes and of the rates.
    rate_prior, mixture_prior: gamma (shape, rate). Default: exponential, with the series' mean.
    mixture_concentration: of the weights. A small one empties the components that are not needed.
    """

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The settings of the paper's experiments, changed by those given."""
        return cls(**PAPER | settings)

    @with_model_help
    @with_sampler_options
    def fit(
        self,
        y: Any,
        *,
        chains: int = 8,
        warmup: int = 500,
        draws: int = 100,
        thin: int = 5,
        mixture_sweeps: tuple[int, int] = (3000, 200),
        selection_sweeps: tuple[int, int] | None = None,
        **run: Unpack[SamplerOptions],
    ) -> BTFFit:
        """Set the levels, select the lags, sample the rest, and return a `BTFFit`.

        y: [series, time]. NaN is missing.
        mixture_sweeps, selection_sweeps: the warm-up and the draws of the first two stages. By
            default, lag selection runs until its chains agree.
        snapshots: whole states kept of each chain, for predictions. Default: about 128 in all.

        checkpoint: a file to which the last stage is saved. If it exists, the run goes on from it.
        """
        request = Request(y, chains, warmup, draws, thin, run)
        mixing = _sweeps("mixture_sweeps", mixture_sweeps)
        selecting = None
        if selection_sweeps is not None:
            selecting = _sweeps("selection_sweeps", selection_sweeps)
        values = read_counts(y, request.options)
        settings = stages.settle_joint(self, values)
        complete = stages.fitted_rows(settings, values, pretraining_steps(self, values.shape[1]))
        before = stages.Stages(settings, request.stages(), request.chains, selecting)
        data = {"y": values, "complete": complete} | before.find_levels(values, complete, mixing)
        return request.sample(BTFFit, self, before.prepare(data))

    def simulate(
        self,
        series: int,
        steps: int,
        *,
        samples: int = 1,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
    ) -> Simulation:
        """Draw parameters from the prior, and y [sample, series, time] from them.

        Unless they are set, the rates are Gamma(1, 0.1), and its quartiles part the levels.
        """
        options = RunOptions.resolve(None, device, dtype, backend, seed)
        series, steps = whole_number("series", series), whole_number("steps", steps)
        samples = whole_number("samples", samples)
        size = 32 * samples * series * (steps + self.max_core + self.atoms)
        needs = {"y and its parameters: use fewer samples, series or steps": size}
        require_memory("this simulation", needs, options.device)
        rng = options.rng(options.seed_for(None))
        return simulation.simulate(self, samples, series, steps, rng).to(options.dtype)

    @property
    def _traits(self) -> Traits:
        levelling = ("mixture_sweep",) if self.levels == "mixture" else ()
        return sampler_traits("count", self._restore, *levelling, "selection_sweep", "btf_sweep")

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> BTFFit:
        data = unprefixed("data", tensors)
        settings = replace(self, joint=data["classes"].shape[2] > self.max_lag)
        rows, prior = arrange(settings, data["y"], data["thresholds"], data["complete"])
        sampler = BTFSampler(settings, rows, prior, data, fused=options.fused)
        return restored(BTFFit, self, options, sampler, (header, tensors))


def _sweeps(name: str, value: Any) -> dict[str, int]:
    if len(parts := listed(value)) != 2:
        raise InputError(f"{name} must be (warm-up, draws), not {value!r}")
    return {
        "warmup": whole_number(f"the warm-up of {name}", parts[0], least=0),
        "draws": whole_number(f"the draws of {name}", parts[1]),
    }
