"""A fitted Poisson–gamma dynamical system."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.random.count_family.definition import log_pmf
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.request import Request
from gputensor.models.chains.updates import UpdatableFit
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import position, whole_number
from gputensor.models.inputs.entries import Entries, read_tensor_entries
from gputensor.models.inputs.lagged import Average, average_logs, spread_draws
from gputensor.models.inputs.run_options import check_continuation
from gputensor.models.pgds.components import Components, Matching, pair_off
from gputensor.models.pgds.filtering import StepPredictive, step_predictives
from gputensor.models.pgds.sampler import PGDSSampler
from gputensor.models.pgds.settings import Parameters, with_plain_defaults
from gputensor.models.predictions import calibration
from gputensor.models.predictions.conjugate import BetaBernoulli
from gputensor.models.predictions.count_mixture import CountMixture
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
from gputensor.models.predictions.gaps import read_levels, summarise_draws, with_level_axis
from gputensor.models.predictions.marginals import Marginals

# A quantile of a missing cell rests on about so many draws.
_GAP_DRAWS = 512


class PGDSFit(UpdatableFit):
    """A fit of `PGDS`, which can `forecast`, `impute`, and give its `components`.

    `draws`, `means` and `summary` describe its chains. Each chain numbers its components in its own
    way, so use `match_components` before you compare them.
    """

    _sampler: PGDSSampler

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._sampler.matrix.shape

    @property
    def _parameters(self) -> Parameters:
        return with_plain_defaults(self._states())

    def _drawn(self, cells: Cells, count: int, rng: Rng) -> Tensor:
        """[cell, draw]: values of those cells, from each snapshot in turn."""
        states = self._parameters
        rates = self._sampler.rates(self._sampler.modes.listed(cells), states).T[..., None]
        rates = rates.expand(-1, -1, -(-count // len(states.weights)))
        drawn = self._sampler.observe(rates, cells.feature, states, rng).flatten(1)
        return drawn[:, spread_draws(drawn.shape[1], count, drawn.device)]

    def impute(self, *, quantiles: float | Sequence[float] | None = None) -> Tensor:
        """y, with its missing cells replaced by posterior means.

        It is a sparse COO tensor if y was sparse.
        quantiles: replace them by these instead, as [level, ...]. One number adds no axis.
        """
        data, options, levels = self._sampler.matrix, self._options, read_levels(quantiles)
        if not levels:
            return data.filled(self.means["imputed"].mean(0))
        found = data.values.new_empty(len(levels), len(data.gaps.step), dtype=options.dtype)
        for some in row_chunks(found.shape[1], 4 * _GAP_DRAWS, self._options.device):
            cells = Cells(*(index[some] for index in data.gaps))
            rng = options.rng(options.seed or 0, some.start)
            found[:, some] = summarise_draws(self._drawn(cells, _GAP_DRAWS, rng), levels)
        return with_level_axis(torch.stack([data.filled(values) for values in found]), quantiles)

    def _checked(self, rng: Rng) -> calibration.Checked:
        device = self._options.device
        series = calibration.spread_over(self.series, calibration.SERIES, device)
        steps = calibration.spread_over(self.steps, calibration.STEPS, device)
        cells = Cells(series.repeat_interleave(len(steps)), steps.repeat(len(series)))
        drawn = self._drawn(cells, calibration.REPLICATES, rng).unflatten(0, (len(series), -1))
        remedy = "raise the rank, or run longer"
        if self.model.link == "count" and not self._sampler.bursts:
            remedy = "use likelihood='negative_binomial'"
        pits = calibration.pits_among(self._sampler.matrix.dense_at(series, steps), drawn, rng)
        return calibration.Checked(pits, series, remedy)

    def _later(self, y: Any) -> Entries:
        entries = read_tensor_entries(y, self._sampler.link.support, self._options)
        if entries.modes != (modes := self._sampler.matrix.modes):
            wanted = ", ".join([*map(str, modes or [self.series]), "steps"])
            shape = [*(entries.modes or entries.shape[:1]), entries.shape[1]]
            raise InputError(f"y must have the shape [{wanted}] to go on, not {shape}")
        check_continuation(entries.shape, self.series)
        return entries

    def _continuing(self, y: Any, last: dict[str, Tensor], request: Request) -> PGDSSampler:
        data = self._sampler.matrix.continued(self._later(y))
        sampler = PGDSSampler(self.model, data, fused=self._options.fused)
        sampler.last = last
        return sampler

    def _dense(self, y: Any, copies: int) -> Tensor:
        if self.model.link == "real":
            raise InputError(
                "the real link has no one-step distributions; score its forecast's paths instead"
            )
        entries = self._later(y)
        size = 8 * copies * self.series * entries.shape[1]
        needs = {"the distributions: pass fewer steps at a time": size}
        require_memory("this prediction", needs, self._options.device)
        zeros = entries.values.new_zeros(entries.shape)
        return zeros.index_put_(tuple(entries.positions), entries.values)

    def _step_predictives(self, y: Tensor) -> Iterator[StepPredictive]:
        sampler, states = self._sampler, self._sampler.for_later_steps(self._parameters)
        size = 48 * self.series * states.weights.numel()
        needs = {"every series' loadings: forecast instead": size}
        require_memory("this prediction", needs, self._options.device)
        states = states._replace(
            loadings=sampler.modes.of_series(states.loadings, slice(0, self.series)),
            dispersion=states.dispersion.repeat_interleave(sampler.modes.inner, 1),
        )
        effects = sampler.effects(states, self.steps, y.shape[1])
        binary = self.model.link == "binary"
        return step_predictives(states, sampler.concentration, y, effects, binary)

    def one_step(self, y: Any = None) -> Marginals:
        """The predictive of each series at each step of a continuation y, given all earlier steps.

        It matches the mean and variance of a filter under each snapshot. Default: the next step.
        """
        given = torch.zeros(*self._sampler.modes.sizes, 1) if y is None else y
        predictives = self._step_predictives(self._dense(given, 8 * len(self._parameters.weights)))
        fields = zip(*predictives, strict=True)
        predictive = StepPredictive(*(torch.stack(field).permute(2, 0, 1) for field in fields))
        if self.model.link == "binary":
            log_zero = predictive.log_zero
            return BetaBernoulli(-log_zero.expm1().mean(2), log_zero.exp().mean(2))
        means, sizes = (field[..., None] for field in predictive)
        return CountMixture(torch.ones_like(means), means.log(), sizes)

    def log_prob(self, y: Any, *, average: Average = "probability") -> Tensor:
        """The log probability of each count in y, under the distributions of `one_step`.

        y continues the fitted series. The result is [series, time], with NaN where y has it.

        average: "log" averages the log probabilities over the draws, as the BTF paper does. The
            default averages the probabilities.
        """
        values, scores = self._dense(y, 3), []
        for predictive, counts in zip(self._step_predictives(values), values.T, strict=True):
            if self.model.link == "binary":
                logs = predictive.log_zero.where(counts == 0, (-predictive.log_zero.expm1()).log())
            else:
                logs = log_pmf(counts, predictive.means.log(), predictive.sizes)
            scores.append(average_logs(logs.T, average))
        return torch.stack(scores, 1).masked_fill(values.isnan(), torch.nan).to(self._options.dtype)

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths that are joint over series and steps, each from one of the run's snapshots."""
        horizon, samples = check_size(horizon, samples)
        sampler, states, options = self._sampler, self._parameters, self._options
        seed, count, series = options.seed_for(seed), len(states.weights), self.series
        # The paths take turns among the states. All series of a path share its factors.
        if samples < count:
            spread = torch.arange(samples, device=options.device) * count // samples
            states, count = Parameters(*(field[spread] for field in states)), samples
        paths = -(-samples // count)
        size = 8 * count * paths * (horizon + 4) * sampler.rank
        needs = {"the factors' paths: use fewer samples or a shorter horizon": size}
        require_memory("this forecast", needs, options.device)
        # The rows past the last series are the factors' own.
        future = sampler.draw_future(states, paths, horizon, options.rng(seed, series))

        def draw(rows: slice) -> Tensor:
            rates = (sampler.modes.of_series(states.loadings, rows) @ future.mT).transpose(0, 1)
            numbers = torch.arange(rows.start, rows.stop, device=options.device)
            values = sampler.observe(rates, numbers, states, options.rng(seed, rows.start))
            by_path = values.unflatten(2, (paths, horizon)).permute(2, 1, 0, 3)
            return by_path.flatten(0, 1)[:samples].to(options.dtype)

        chunks = row_chunks(series, count * paths * horizon, options.device)
        return drawn_forecast(draw, (samples, series, horizon), chunks, options.device, progress)

    @property
    def effective_rank(self) -> Tensor:
        """The posterior mean of the number of equally used components that the fit amounts to."""
        return self.means["effective_rank"].mean()

    def components(self, *, chain: int | None = None, top: int = 10, mode: int = 0) -> Components:
        """One chain's components, ranked by weight. Default: the chain that fits y best.

        mode: of a tensor, the one whose loadings and top features are given.
        """
        likelihood = self.means["log_likelihood"]
        chain = position("chain", likelihood.argmax() if chain is None else chain, len(likelihood))
        weights, labels = self.means["weights"][chain].sort(descending=True, stable=True)
        by_mode = self._sampler.modes.split(self.means["loadings"][chain][:, labels])
        loadings = by_mode[position("mode", mode, len(by_mode))]
        courses = self.means["time_courses"][chain][:, labels]
        totals = courses.sum(0).clamp(min=torch.finfo(courses.dtype).tiny)
        shares = totals / totals.sum()
        largest = loadings.T.topk(min(whole_number("top", top), len(loadings))).indices
        transition = self.means["transition"][chain][labels][:, labels]
        return Components(chain, labels, weights, shares, loadings, largest, courses, transition)

    def profiles(self, *, chain: int | None = None) -> tuple[Tensor, ...]:
        """For each season, [phase, component], in the order of `components(chain=chain)`."""
        if not self.model.seasons:
            raise InputError("this fit has no profiles; give the model seasons")
        found = self.components(chain=chain)
        return self.means["profiles"][found.chain][:, found.labels].split(list(self.model.seasons))

    def match_components(self, *, chain: int | None = None) -> Matching:
        """Find each of `components(chain=chain)` in every chain, by its loadings."""
        reference, loadings = self.components(chain=chain), self.means["loadings"]
        own = loadings[reference.chain][:, reference.labels]
        chunks = row_chunks(len(loadings), self._sampler.rank**2, self._options.device)
        pairs = (pair_off(own, loadings[chains]) for chains in chunks)
        return Matching(reference.chain, *(torch.cat(parts) for parts in zip(*pairs, strict=True)))
