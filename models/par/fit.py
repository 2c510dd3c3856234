"""A fitted Poisson autoregression."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.random.count_family.definition import log_pmf, sample_counts
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import logger
from gputensor.models.chains.lagged import LaggedFit, PathSource
from gputensor.models.chains.request import Request
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.lagged import Average, average_logs, ends_run, spread_draws
from gputensor.models.par.design import fill_forward, log_rates, longest_lag
from gputensor.models.par.sampler import PARSampler, prepare
from gputensor.models.predictions.count_mixture import CountMixture

# No simulated rate passes this multiple of a series' largest count, plus one.
_CEILING = 10


class PARFit(LaggedFit):
    """A fit of `PAR`, which can `forecast`, `impute` and score later counts.

    `draws`, `means` and `summary` describe its chains. The lags' effects are the variable
    "coefficients".
    """

    _sampler: PARSampler
    _remedy = "use gt.BTF or gt.Auto"

    @property
    def order(self) -> Tensor:
        """The number of lags of each series. The coefficients of later lags are zero."""
        return self._sampler.laplace.order.clone()

    @property
    def criteria(self) -> Tensor:
        """[series, order]: the AIC or BIC of each order from 1, or of the one that was set."""
        return self._sampler.laplace.criteria.to(self._options.dtype, copy=True)

    @cached_property
    def _coefficients(self) -> Tensor:
        return self._sampler.coefficients(self._states()["noise"])

    @cached_property
    def _sizes(self) -> Tensor:
        """[series, draw]; infinite for Poisson counts."""
        if not self._sampler.dispersed:
            return torch.full_like(self._coefficients[..., 0], math.inf)
        return 1 / self._states()["dispersion"].T

    @property
    def _lags(self) -> int:
        return longest_lag(self.model)

    @property
    def _joint(self) -> bool:
        return self.model.others != "none"

    @property
    def _numbers_per_path(self) -> int:
        return 4 * self._coefficients.shape[2]

    def _next(self, windows: Tensor, rows: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        logs = log_rates(self.model, self._coefficients[rows[:, None], used], windows)
        return logs.minimum(self._ceiling[rows, None].log()), self._sizes[rows[:, None], used]

    def _draw_next(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> Tensor:
        return sample_counts(*self._next(windows, rows, used), rng)

    def _weigh_next(
        self, y: Tensor, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng
    ) -> Tensor:
        return log_pmf(y, *self._next(windows, rows, used))

    @cached_property
    def _recent(self) -> Tensor:
        """y from the last lags that each series has observed in a row. Later gaps stay."""
        y, lags = self._y, self._lags
        steps = torch.arange(y.shape[1], device=y.device)
        ends = (ends_run(~y.isnan(), lags) * steps).amax(1, keepdim=True)
        if self._joint:
            ends = ends.min()
        # Linked series may have no common run to start from, so a gap there takes the series' mean.
        filler = y.nanmean(1, keepdim=True)
        return y.where((steps > ends) | ~y.isnan(), filler)[:, int(ends.min()) - lags + 1 :]

    @cached_property
    def _ceiling(self) -> Tensor:
        return _CEILING * (self._y.nan_to_num().amax(1) + 1)

    def _paths(self, y: Tensor, rows: slice, used: Tensor, seed: int) -> Tensor:
        """The last lags and y, with their gaps drawn."""
        joined, rng = torch.cat([self._recent[rows], y], 1), self._options.rng(seed, rows.start)
        coefficients, sizes = self._coefficients[rows, used], self._sizes[rows, used]
        paths = fill_forward(self.model, coefficients, sizes, joined, self._ceiling[rows], rng)
        return paths[..., -self._lags - y.shape[1] :]

    def _chunks(self, steps: int, samples: int) -> list[slice]:
        work = samples * (self._recent.shape[1] + steps + 3 * self._coefficients.shape[2])
        chunks = self._series_chunks(work)
        needs = {"the paths: use fewer samples or steps": 24 * work * chunks[0].stop}
        require_memory("this prediction", needs, self._options.device)
        return chunks

    def _log_means(self, y: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield (series, [series, time, draw]) for a continuation. A missing lag is simulated."""
        lags, used = self._lags, self._used(self._coefficients.shape[1])
        for rows in self._chunks(y.shape[1], len(used)):
            paths = self._paths(y[rows], rows, used, self._options.seed or 0)
            windows = paths[..., :-1].unfold(2, lags, 1).unbind(2)
            each = [log_rates(self.model, self._coefficients[rows], one) for one in windows]
            yield rows, torch.stack(each, 1)

    def _log_prob(self, y: Tensor, average: Average) -> Tensor:
        scores = [
            average_logs(log_pmf(y[rows, :, None], logs, self._sizes[rows, None]), average)
            for rows, logs in self._log_means(y)
        ]
        return torch.cat(scores)

    def one_step(self, y: Any = None) -> CountMixture:
        """Each step's predictive in a continuation y, given its lags. Default: the next step.

        It has the members of `Marginals`, and `highest_density(level)`.
        """
        values = self._read_steps(y, "the means", self._sizes.numel())
        logs = torch.cat([logs for _, logs in self._log_means(values)])[..., None]
        return CountMixture(torch.ones_like(logs), logs, self._sizes[:, None, :, None])

    def _continuing(self, y: Any, last: dict[str, Tensor], request: Request) -> PARSampler:
        """The mode is found anew, and is a better start than the old chains."""
        return prepare(self.model, torch.cat([self._y, self._read(y)], 1))

    def _path_source(self, horizon: int, samples: int, seed: int) -> PathSource:
        chunks = self._chunks(horizon, samples)
        used = spread_draws(self._coefficients.shape[1], samples, self._options.device)
        exploding: list[int] = []

        def draw(rows: slice) -> Tensor:
            unknown = self._recent.new_full((rows.stop - rows.start, horizon), math.nan)
            paths = self._paths(unknown, rows, used, seed)
            share = (paths[..., -1] > self._ceiling[rows, None] / 2).double().mean(1)
            if not exploding and share.max() > 0.01:
                exploding.append(rows.start + int(share.argmax()))
                logger.warning(
                    "PAR: %.0f%% of the paths of series %d explode, and are held at %d times its "
                    "largest count; lower coefficient_sd or the order, or shorten the horizon",
                    *(100 * float(share.max()), exploding[0], _CEILING),
                )
            return paths[..., -horizon:].transpose(0, 1).to(self._options.dtype)

        return draw, chunks
