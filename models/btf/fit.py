"""A fitted Bayesian tensor factorisation."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from gputensor.kernels.random.count_family.definition import log_pmf, sample_counts
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.btf import stages
from gputensor.models.btf.levels import level_of, with_gaps_named
from gputensor.models.btf.prediction import Transitions
from gputensor.models.btf.sampler import PARTITIONS, BTFSampler
from gputensor.models.btf.settings import predictor_shape
from gputensor.models.chains.lagged import LaggedFit, PathSource
from gputensor.models.chains.request import Request
from gputensor.models.chains.summary import frequencies
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import one_of
from gputensor.models.inputs.lagged import Average, average_logs
from gputensor.models.predictions.count_mixture import CountMixture, log_probs_by_draw


class BTFFit(LaggedFit):
    """A fit of `BTF`. `lag_inclusion` says which lags matter, and `forecast` gives paths.

    `draws`, `means` and `summary` describe its chains.
    """

    _sampler: BTFSampler
    _remedy = "use gt.Auto"

    @property
    def lag_inclusion(self) -> Tensor:
        """[series, source series, lag]: the probability that a lag matters. Lag 1 comes first.

        If the series are not joint, each has one source: itself.
        """
        inclusion = self._sampler.data["inclusion"].mean(0).to(self._options.dtype)
        return inclusion.view(predictor_shape(self._sampler.settings, len(inclusion)))

    @property
    def classes(self) -> Tensor:
        """[chain, series, source series, lag]: the numbers k on which each chain settled."""
        classes = self._sampler.chosen.classes.clone()
        return classes.view(-1, *predictor_shape(self._sampler.settings, self.series))

    @property
    def thresholds(self) -> Tensor:
        """[series, threshold]: the least count of each level but the first. Infinity pads."""
        return self._sampler.data["thresholds"].to(self._options.dtype, copy=True)

    @property
    def mixture_rates(self) -> Tensor:
        """[series, level]: the rates of the Poisson mixture behind the levels. Infinity pads."""
        if "mixture_rates" not in self._sampler.data:
            raise InputError("this fit has no mixture's rates; fit with levels='mixture'")
        return self._sampler.data["mixture_rates"].to(self._options.dtype, copy=True)

    def distribution(
        self, name: Literal["important_lags", "core_size", "distinct_rates"]
    ) -> Tensor:
        """The posterior probabilities of the values 0, 1, 2, … of a count, as [series, value].

        name: "important_lags", "core_size" or "distinct_rates".
        """
        one_of("name", name, ("important_lags", "core_size", "distinct_rates"))
        found = self.draws[name] if name == "distinct_rates" else self._sampler.data[name]
        return frequencies(found).to(self._options.dtype)

    @property
    def _lags(self) -> int:
        return self.model.max_lag

    @property
    def _joint(self) -> bool:
        return bool(self._sampler.settings.joint)

    @property
    def _numbers_per_path(self) -> int:
        return 2 * self._lags + 3 * self._transitions.shares[0, 0, :, 0].numel()

    def _next(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        levels = level_of(windows, self._transitions.thresholds[rows])
        return self._transitions.draw_rates(levels, rows, used, rng)

    def _draw_next(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> Tensor:
        return sample_counts(*self._next(windows, rows, used, rng), rng)

    def _weigh_next(
        self, y: Tensor, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng
    ) -> Tensor:
        return log_pmf(y, *self._next(windows, rows, used, rng))

    def _continuing(self, y: Any, last: dict[str, Tensor], request: Request) -> BTFSampler:
        """The levels stay, and lag selection goes on from each chain's partitions."""
        settings, old = self._sampler.settings, self._sampler.data
        values = torch.cat([self._y, self._read(y)], 1)
        first = max(int(old["complete"].any(0).byte().argmax()) - self._lags, 0)
        data = old | {"y": values, "complete": stages.fitted_rows(settings, values, first)}
        before = stages.Stages(settings, request.stages(), request.chains)
        return before.prepare(data, PARTITIONS.by_field(old))

    @cached_property
    def _transitions(self) -> Transitions:
        sampler, thresholds = self._sampler, self._sampler.data["thresholds"]
        return Transitions(sampler.settings, self._states(), sampler.prior.sizes, thresholds)

    def _continued(self, y: Tensor) -> tuple[Transitions, Tensor]:
        """The levels of the last lags and of y, with transitions that know the gaps among them."""
        thresholds, kept = self._transitions.thresholds, self.model.max_lag + y.shape[1]
        fitted = level_of(self._y, thresholds)
        every = torch.cat([fitted, level_of(y, thresholds)], 1)
        levels, chances = with_gaps_named(fitted, every, kept, thresholds.shape[1] + 1)
        return self._transitions.with_gaps(chances), levels

    def _predictives(self, y: Tensor) -> Iterator[tuple[slice, slice, CountMixture]]:
        """Yield (series, steps, their distributions) in pieces of bounded size."""
        (transitions, levels), work = self._continued(y), self._transitions.numbers_per_step
        times = torch.arange(self.model.max_lag, levels.shape[1], device=y.device)
        for series in row_chunks(len(y), work * len(times), y.device):
            for steps in row_chunks(len(times), work, y.device):
                yield series, steps, transitions.predictive(levels, series, times[steps])

    def _log_prob(self, y: Tensor, average: Average) -> Tensor:
        scores = torch.empty_like(y)
        for series, steps, predictive in self._predictives(y):
            cells = series, steps
            scores[cells] = average_logs(log_probs_by_draw(predictive, y[cells]), average)
        return scores

    def one_step(self, y: Any = None) -> CountMixture:
        """Each step's predictive in a continuation y, given its lags. Default: the next step.

        It has the members of `Marginals`, and `highest_density(level)`.
        """
        log_rates, sizes = self._transitions.log_rates, self._transitions.sizes
        values = self._read_steps(y, "the weights", log_rates.numel())
        weights = values.new_empty(*values.shape, *log_rates.shape[1:])
        for series, steps, predictive in self._predictives(values):
            weights[series, steps] = predictive.weights
        return CountMixture(weights, log_rates[:, None], sizes[:, None, :, None])

    def _path_source(self, horizon: int, samples: int, seed: int) -> PathSource:
        options = self._options
        transitions, recent = self._continued(self._y[:, :0])
        work = samples * (horizon + 3 * transitions.shares[0, 0, :, 0].numel())
        chunks = self._series_chunks(work)
        needs = {"the paths: use fewer samples or a shorter horizon": 24 * work * chunks[0].stop}
        require_memory("this forecast", needs, options.device)

        def draw(rows: slice) -> Tensor:
            rng = options.rng(seed, rows.start)
            return transitions.paths(recent, rows, horizon, samples, rng).to(options.dtype)

        return draw, chunks
