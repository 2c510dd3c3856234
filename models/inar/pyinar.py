"""PY-INAR as users see it, with the tools for choosing its prior."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.chains.plan import Sizes
from gputensor.models.chains.request import Request, SamplerOptions, with_sampler_options
from gputensor.models.chains.runner import StageRunner
from gputensor.models.chains.summary import frequencies
from gputensor.models.execution.progress import Progress
from gputensor.models.inar import pitman_yor
from gputensor.models.inar.data import find_steps
from gputensor.models.inar.fit import PYINARFit
from gputensor.models.inar.model import Autoregression
from gputensor.models.inar.sampler import INARSampler
from gputensor.models.inar.sensitivity import ELBOW, Elbow, Sensitivity, default_grid, find_elbow
from gputensor.models.inar.settings import UrnSettings
from gputensor.models.inputs.checks import flag, listed, number, per_series, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.storage.file_format import prefixed

# The run from which a fit takes its elbow. It does not depend on the fit's own chains.
_PILOT = Sizes(chains=2, warmup=200, draws=50, thin=4)
# By default, the dissimilarities are kept if there are at most so many.
_MAX_PAIRS = 2**24


@dataclass(frozen=True, kw_only=True)
class PYINAR(UrnSettings, Autoregression):
    """An integer autoregression whose arrival rate differs by step, in a few clusters.

    Each unit of an earlier count survives with some probability, and new units arrive at the step's
    own Poisson rate. A Pitman–Yor process clusters those rates. Each of the last four settings is
    one number, or one for each series.

    order: the number of lags.
    thinning_prior: the Dirichlet weight of each lag's chance of survival; one, or one for each lag.
    rate_prior: the gamma (shape, rate) of a new cluster's rate, in place of `max_rate`.
    discount: σ of the process, from 0 to below 1. Zero gives the Dirichlet process.
    expected_clusters: the prior mean of the number of clusters. The default is 4.
    concentration: τ of the process, in place of `expected_clusters`.
    max_rate: the rate up to which new clusters are spread. By default a short run chooses it.
    """

    _fit_class = PYINARFit

    def _given_base(self, prior: Prior) -> Prior:
        if self.max_rate is None:
            return prior
        max_rate = self._each("max_rate", len(prior.shape), prior.shape.device)
        shape, rate = pitman_yor.base_measure(max_rate)
        return prior._replace(shape=shape, rate=rate)

    def _settle_base(
        self, y: Tensor, prior: Prior, runner: StageRunner
    ) -> tuple[Prior, Elbow | None]:
        if self.max_rate is not None or self.rate_prior is not None:
            return self._given_base(prior), None
        elbow = find_elbow(y, prior, default_grid(y), runner, _PILOT)
        shape, rate = pitman_yor.base_measure(elbow.chosen)
        return prior._replace(shape=shape, rate=rate), elbow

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
        dissimilarity: bool | None = None,
        **run: Unpack[SamplerOptions],
    ) -> PYINARFit:
        """Sample each series' posterior, and return a `PYINARFit`.

        If the model has neither `max_rate` nor `rate_prior`, a short run chooses the former first.

        dissimilarity: whether to accumulate that matrix. Default: if series × time² ≤ 2²⁴.
        """
        request = Request(y, chains, warmup, draws, thin, run)
        options = request.options
        values, prior = self._read(y, options)
        small = values.numel() * values.shape[1] <= _MAX_PAIRS
        paired = small if dissimilarity is None else flag("dissimilarity", dissimilarity)
        prior, elbow = self._settle_base(values, prior, request.stages())
        sampler = INARSampler(values, prior, clustered=True, paired=paired, fused=options.fused)
        sampler.data |= prefixed("elbow", ELBOW.encode(elbow) if elbow else {})
        return request.sample(PYINARFit, self, sampler)

    def _rates_in(self, steps: int) -> Tensor:
        """[setting]: the number of rates in a series of so many steps."""
        given = self.discount, self.expected_clusters, self.concentration
        settings = max(len(listed(setting)) for setting in given)
        return torch.full((settings,), whole_number("steps", steps, self.order + 1) - self.order)

    def concentration_for(self, steps: int) -> Tensor:
        """The concentration τ that gives the expected number of clusters in so many steps.

        The result has one value, or one for each series if the settings differ by series.
        """
        return self._urn(self._rates_in(steps))[1]

    def prior_clusters(self, steps: int) -> Tensor:
        """[series, k]: the prior probability of k clusters in so many steps, from k = 0."""
        discount, concentration = self._urn(self._rates_in(steps))
        return pitman_yor.cluster_pmf(concentration, discount, steps - self.order)

    @staticmethod
    def base_measure(max_rate: float) -> tuple[float, float]:
        """The gamma (shape, rate) that is nearest to Uniform(0, `max_rate`)."""
        checked = torch.tensor(number("max_rate", max_rate, "[1e-6, 1e12]"), dtype=torch.float64)
        shape, rate = pitman_yor.base_measure(checked)
        return float(shape), float(rate)

    def elbow(
        self,
        y: Any,
        *,
        max_rates: Sequence[float] | None = None,
        chains: int = 4,
        warmup: int = 1000,
        draws: int = 200,
        thin: int = 10,
        memory_budget: float | None = None,
        device: str | torch.device | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> Elbow:
        """The posterior mean number of clusters at several values of `max_rate`, in one run.

        The result has `max_rates`, `clusters` and `chosen`, the value at the curve's elbow.

        max_rates: default: ten values from twice each series' mean to 16 times its largest count.
        """
        options = RunOptions.resolve(y, device, None, backend, seed).in_process_group()
        values, prior = self._read(y, options)
        grid = default_grid(values)
        if max_rates is not None:
            points = sorted(listed(per_series("max_rates", max_rates, "[1e-6, 1e12]")))
            grid = values.new_tensor(points).repeat(len(values), 1)
        runner = StageRunner(options, memory_budget, progress)
        return find_elbow(values, prior, grid, runner, Sizes(chains, warmup, draws, thin))

    def sensitivity(
        self,
        y: Any,
        *,
        expected_clusters: Sequence[float] = (4, 10, 16, 30),
        discounts: Sequence[float] = (0, 0.25, 0.5, 0.75),
        chains: int = 4,
        warmup: int = 1000,
        draws: int = 200,
        thin: int = 10,
        memory_budget: float | None = None,
        device: str | torch.device | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> Sensitivity:
        """The posterior of the number of clusters under each of several priors, in one run.

        Each of `expected_clusters` is paired with each of `discounts`. The result's `probabilities`
        are [series, expected clusters, discount, number of clusters].
        """
        options = RunOptions.resolve(y, device, None, backend, seed).in_process_group()
        means = tuple(listed(per_series("expected_clusters", expected_clusters, "(1, inf)")))
        sigmas = tuple(listed(per_series("discounts", discounts, "[0, 1)")))
        # Errors must name the caller's series, not their copies.
        widest: PYINAR = replace(self, expected_clusters=max(means), discount=0, concentration=None)
        values, _ = widest._read(y, options)
        shape = len(values), len(means), len(sigmas)
        _, each_mean, each_sigma = zip(*itertools.product(values, means, sigmas), strict=True)
        copies = len(means) * len(sigmas)
        max_rate = self.max_rate and self._each("max_rate", len(values)).repeat_interleave(copies)
        grid: PYINAR = replace(
            widest, expected_clusters=each_mean, discount=each_sigma, max_rate=max_rate
        )
        values = values.repeat_interleave(copies, 0)
        prior = grid._prior_for(values, find_steps(values, self.order))
        runner = StageRunner(options, memory_budget, progress)
        prior, elbow = grid._settle_base(values, prior, runner)
        sampler = INARSampler(values, prior, clustered=True, fused=options.fused)
        record = runner.run(sampler, Sizes(chains, warmup, draws, thin), stage=2, label="sampling")
        return Sensitivity(
            means,
            sigmas,
            frequencies(record.draws["clusters"]).unflatten(0, shape),
            (2 * prior.shape / prior.rate).view(shape),
            elbow and Elbow(*(field.unflatten(0, shape) for field in elbow)),
        )
